"""Reading thickness, bed, surface and mask, and deriving those that the files lack."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping

import numpy as np

from hesspetsc._engine.errors import counted, warn
from hesspetsc._glacier.case import Case, Cover, refuse_cells, subdomain_of, warn_of_cells
from hesspetsc._glacier.geometry import floats, has_ice, height_tolerance
from hesspetsc._glacier.reading import masks, resampling
from hesspetsc._glacier.reading.cover import SourceCover, run_lengths
from hesspetsc._glacier.reading.fields import Field
from hesspetsc._glacier.reading.resampling import Grid, part_of, resample, same_cells

# The rounding error of a height in single precision, in m.
_ROUNDING = 1e-2
# The depth of water that stands in for a bed that is not known, in m.
_NOMINAL_DEPTH = 1000.0


def source_grid(fields: Mapping[str, Field]) -> Grid:
    """Return the grid that the case takes: that of the thickness, or else of the surface."""
    return (fields.get("thickness") or fields["surface"]).grid


class GeometryFields:
    """Reads the geometry of an `empty` case, by way of the cells of the `source_grid`."""

    def __init__(self, fields: Mapping[str, Field], empty: Case) -> None:
        self.fields, self._empty, self._physics = fields, empty, empty.physics
        self._source, self._grid = source_grid(fields), resampling.window_grid(empty)
        self._mask = masks.Mask(fields["mask"]) if "mask" in fields else None

    def _on(self, role: str, grid: Grid) -> np.ndarray:
        """Read a height, or the mask's categories, onto a grid."""
        if role == "mask" and self._mask is not None:
            return resample(self._mask.read, self._mask.field.grid, grid, masks.CATEGORIES)
        return resample(self.fields[role].read, self.fields[role].grid, grid)

    def _thickness(self, rows: slice, columns: slice) -> np.ndarray:
        """Read or derive the thickness on a window of the source cells."""
        if "thickness" in self.fields:
            return self.fields["thickness"].read(rows, columns)
        cells = part_of(self._source, rows, columns)
        surface = self._on("surface", cells)
        if "base" in self.fields:
            return np.maximum(surface - self._on("base", cells), 0.0)
        afloat = surface / (1 - self._physics.density_ratio)
        grounded = surface - self._on("bed", cells) if "bed" in self.fields else afloat
        thickness = np.minimum(grounded, afloat)
        if self._mask is not None and self._mask.labelled:
            state = self._on("mask", cells)
            states = [state == each for each in (Cover.ICE_FREE, Cover.GROUNDED, Cover.FLOATING)]
            thickness = np.select(states, [0.0, grounded, afloat], thickness)
        return np.where(thickness < _ROUNDING, 0.0, thickness)

    def _ice_free_share(self, grid: Grid) -> np.ndarray:
        """Return the share of each cell of a grid that the ice-free source cells make up."""
        return resample(lambda *at: 1.0 * ~(self._thickness(*at) > 0), self._source, grid)

    def source_cover(self) -> SourceCover:
        """Read the cover of the source cells in and around the case. Ranks share out its rows."""
        y, x = resampling.whole_grid(self._empty)
        reach = 2 * max(each.step for each in self._source) * np.array([-1, 1, -1, 1])
        y, x = grid = resampling.target_grid(self._source, [*(reach + (x.edges + y.edges))], None)
        subdomain, height = subdomain_of(self._empty), max(resampling.STRIP_CELLS // x.count, 1)
        rank, ranks = (subdomain.comm.rank, subdomain.comm.size) if subdomain.comm else (0, 1)
        runs = []
        for row in range(0, y.count, height)[rank::ranks]:
            cells = part_of(grid, slice(row, min(row + height, y.count)), slice(0, x.count))
            thickness = resample(self._thickness, self._source, cells)
            state = np.array(Cover.ICE)
            if self._mask is not None and self._mask.labelled:
                state = self._on("mask", cells)
            if "bed" in self.fields:
                state = 1 + floats(self._physics, thickness, self._on("bed", cells), state)
            runs.append(run_lengths(np.where(thickness > 0, np.fmin(state, Cover.ICE), 0), row))
        found = np.concatenate([each for part in subdomain.gather(runs) for each in part])
        return SourceCover(grid, found[np.argsort(found[:, 0])].astype(int))

    def _mean_over_ice(self, role: str) -> np.ndarray:
        """Return the mean, or the commonest category, over the ice within each new cell."""

        def read(rows: slice, columns: slice) -> np.ndarray:
            values = thickness = self._thickness(rows, columns)
            if role != "thickness":
                values = self._on(role, part_of(self._source, rows, columns))
            return np.where(thickness > 0, values, np.nan)

        return resample(read, self._source, self._grid, masks.CATEGORIES * (role == "mask"))

    def _thickness_on_grid(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the thickness on the case's grid, and the ice-free share of its cells of ice.

        A resampled cell that is at least half ice takes the mean of that ice, so that a calving
        front stays a cliff.
        """
        if np.allclose([a.step for a in self._source], [a.step for a in self._grid]):
            thickness = resample(self._thickness, self._source, self._grid)
            return thickness, np.zeros(thickness.shape)

        def without_ice(rows: slice, columns: slice) -> np.ndarray:
            values = self._thickness(rows, columns)
            return np.where(np.isfinite(values), np.minimum(values, 0.0), np.nan)

        rest = resample(without_ice, self._source, self._grid)
        ice, bare = self._mean_over_ice("thickness"), self._ice_free_share(self._grid)
        return np.where(np.isnan(ice), rest, ice), np.where((ice > 0) & (bare > 1e-9), bare, 0.0)

    def read(self, edge: str) -> Case:
        """Return the case with its thickness, bed, surface and mask. Collective."""
        thickness, ice_free_share = self._thickness_on_grid()
        case, partial = dataclasses.replace(self._empty, thickness=thickness), ice_free_share > 0
        surface, base = (self._height_of_ice(role, partial) for role in ("surface", "base"))
        case = dataclasses.replace(case, mask=self._cover(case, partial), surface=surface)
        if "thickness" not in self.fields:
            self._warn_of_derived_thickness(case)
        if surface is not None:
            if base is not None:
                misfit = np.abs(surface - base - thickness)
                warn_of_cells(
                    case,
                    (thickness > 0) & (misfit > height_tolerance(thickness)),
                    "surface - base is not the thickness in {cell} of ice",
                    "The base is not used. --var thickness=none derives the thickness from it.",
                )
            base = surface - thickness
        if "bed" not in self.fields:
            return dataclasses.replace(case, bed=self._derived_bed(case, base))
        bed = self._on("bed", self._grid)
        if subdomain_of(case).count(partial):
            bed = self._bed_under_ice(case, bed, base, ice_free_share, edge)
        return dataclasses.replace(case, bed=bed)

    def _height_of_ice(self, role: str, partial: np.ndarray) -> np.ndarray | None:
        """Read the surface or the base from ice-covered cells only, or None if it is absent."""
        if (field := self.fields.get(role)) is None:
            return None
        is_finer = all(
            a.step < 0.75 * b.step for a, b in zip(field.grid, self._source, strict=True)
        )

        def read(rows: slice, columns: slice) -> np.ndarray:
            bare = self._ice_free_share(part_of(field.grid, rows, columns))
            return np.where(bare > (0.5 if is_finer else 1e-9), np.nan, field.read(rows, columns))

        values = resample(read, field.grid, self._grid)
        if partial.any() and not same_cells(field.grid, self._source):
            return np.where(partial & np.isnan(values), self._mean_over_ice(role), values)
        return values

    def _bed_under_ice(
        self,
        case: Case,
        bed: np.ndarray,
        base: np.ndarray | None,
        ice_free_share: np.ndarray,
        edge: str,
    ) -> np.ndarray:
        """Return the bed, corrected in cells that are only partly ice.

        The ground beside the ice is left out of a cell's mean where it would put the ice's base
        under the bed, far above it, or afloat.
        """
        under, afloat = self._mean_over_ice("bed"), -self._physics.density_ratio * case.thickness
        lowest = np.maximum(under, afloat) if base is None else base
        too_high = (bed > lowest + _ROUNDING) & (under < bed)
        too_low = bed < np.maximum(under - height_tolerance(case.thickness), afloat)
        wrong = (ice_free_share > 0) & (too_high | too_low & (under >= afloat))
        if edge == "wall":  # Stored results have the sea floor in the mean, and must resume.
            beside_sea = wrong & (bed < (1 - ice_free_share) * under)
            what = "The sea floor beside a front sets the mean bed apart from the base in {cell}"
            warn_of_cells(case, beside_sea, what, "--edge wall leaves it so.")
            wrong &= ~beside_sea
        under = np.where(np.abs(under - lowest) < _ROUNDING, np.minimum(under, lowest), under)
        return np.where(wrong, under, bed)

    def _cover(self, case: Case, partial: np.ndarray) -> np.ndarray | None:
        """Read the mask as `Cover` codes, and warn of the ice that it excludes."""
        if self._mask is None:
            return None
        categories = self._on("mask", self._grid)
        if partial.any():  # These cells have ice, by their thickness.
            categories = np.where(partial, self._mean_over_ice("mask"), categories)
        cover = masks.cover(self._mask, categories, case)
        warn_of_cells(
            case,
            (cover == Cover.ICE_FREE) & (case.thickness >= case.physics.min_thickness),
            f"{self._mask.field.variable} says there is no ice in {{cell}} with a thickness",
            "They are dropped. --var mask=none keeps them.",
        )
        return cover

    def _warn_of_derived_thickness(self, case: Case) -> None:
        below = next((role for role in ("base", "bed") if role in self.fields), "")
        source = f"the surface, the {below} and flotation" if below else "the surface, as if afloat"
        warn(f"No thickness was found: it follows from {source}. --var thickness=NAME names one.")
        if below:
            depth = self._on(below, self._grid) - self._on("surface", self._grid)
            warn_of_cells(
                case,
                (depth > height_tolerance(0.0)) & ~(case.thickness > 0),
                f"surface lies under the {below} in {{cell}}",
                "They are taken as ice-free. Check that both have the same datum.",
            )

    def _derived_bed(self, case: Case, base: np.ndarray | None) -> np.ndarray:
        """Derive a bed: the base of grounded ice, the surface of rock, or a nominal sea floor."""
        icy, state = has_ice(case), Cover.ICE if case.mask is None else case.mask
        draft = self._physics.density_ratio * case.thickness
        if base is None or len({"thickness", "surface", "base"} & set(self.fields)) < 2:
            refuse_cells(
                case,
                icy & (state != Cover.FLOATING) & (case.mask is not None),
                "No bed was found, and the mask does not say that {cell} of ice float",
                "Name it with --var bed=NAME, or add a file with the bed or the surface.",
            )
            base, floating = -draft, icy
        else:
            unsure = icy & (state == Cover.ICE)
            floating = icy & (state == Cover.FLOATING) | _floats_without_bed(
                case, unsure, base + draft
            )
        count = subdomain_of(case).count
        warn(
            f"No bed was found: {counted(count(floating), 'cell')} of ice afloat, over water of "
            f"unknown depth, and {count(icy & ~floating):,} grounded on their base. "
            "--var bed=NAME names one."
        )
        heights = [role for role in ("surface", "base") if role in self.fields]
        ground = self._on(heights[0], self._grid) if heights else np.zeros(case.shape)
        beside = np.where(ground <= _ROUNDING, -_NOMINAL_DEPTH, ground)
        return np.select([floating, icy], [np.fmin(base, -draft) - _NOMINAL_DEPTH, base], beside)


def _floats_without_bed(case: Case, unsure: np.ndarray, excess: np.ndarray) -> np.ndarray:
    """Decide which `unsure` cells float, from the `excess` of their base over a floating base."""
    margin, count = height_tolerance(case.thickness), subdomain_of(case).count
    near = unsure & (np.abs(excess) < margin) & (excess < case.thickness / 10)
    if count(near & (np.abs(excess) < _ROUNDING)) >= max(count(near) / 10, 2):
        return unsure & (excess < _ROUNDING)  # The file has our densities, and no firn.
    # Firn raises a whole shelf. Elsewhere only other densities are allowed for.
    is_shelf = count(near) > 0.9 * count(unsure)
    floating = unsure & (excess < case.thickness / 100) | (near & is_shelf)
    warn_of_cells(
        case,
        near,
        "Without a bed it is uncertain whether the ice floats in {cell}",
        f"{count(near & floating):,} of them are taken as afloat. A bed or a mask settles it, "
        "as may the file's own --ice-density and --water-density.",
    )
    return floating
