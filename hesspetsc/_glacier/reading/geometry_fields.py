"""Reading thickness, bed, surface and mask, and deriving those that the files lack."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping

import numpy as np

from hesspetsc._engine.errors import counted, warn
from hesspetsc._glacier.case import Case, Cover, refuse_cells, subdomain_of, warn_of_cells
from hesspetsc._glacier.geometry import height_tolerance
from hesspetsc._glacier.physics.constants import Physics
from hesspetsc._glacier.reading import masks
from hesspetsc._glacier.reading.fields import Field
from hesspetsc._glacier.reading.resampling import Grid, Reader, part_of, resample, same_cells
from hesspetsc._glacier.subdomain import Subdomain

# The rounding error of a height in single precision, in m.
_ROUNDING = 1e-2
# The depth of water that stands in for a bed that is not known, in m.
_NOMINAL_DEPTH = 1000.0


def reference_field(fields: Mapping[str, Field]) -> Field:
    """Return the field whose grid the case takes: the thickness, or else the surface."""
    return fields.get("thickness") or fields["surface"]


class GeometryFields:
    """Reads the geometry onto `grid`, which covers the subdomain's window.

    The source cells are those of the reference field, before any resampling.
    """

    def __init__(
        self,
        fields: Mapping[str, Field],
        grid: Grid,
        subdomain: Subdomain,
        physics: Physics,
        edge: str,
    ) -> None:
        self._edge, self._subdomain = edge, subdomain
        self._fields, self._grid, self._physics = fields, grid, physics
        self._source: Grid = reference_field(fields).grid
        self._mask = masks.Mask(fields["mask"]) if "mask" in fields else None
        self._density_ratio = physics.ice_density / physics.water_density
        self._resampled = not np.allclose([a.step for a in self._source], [a.step for a in grid])

    def _on_source_cells(self, role: str, rows: slice, columns: slice) -> np.ndarray:
        """Read a height in m, or the mask's categories, on a window of the source cells."""
        field, cells = self._fields[role], part_of(self._source, rows, columns)
        if role == "mask" and self._mask is not None:
            return resample(self._mask.read, field.grid, cells, masks.CATEGORIES)
        return field.read_onto(cells, self._physics)

    def _thickness(self, rows: slice, columns: slice) -> np.ndarray:
        """Read the thickness on the source cells in its own units, or else derive it in m."""
        if "thickness" in self._fields:
            return self._fields["thickness"].read(rows, columns)
        surface = self._on_source_cells("surface", rows, columns)
        if "base" in self._fields:
            return np.maximum(surface - self._on_source_cells("base", rows, columns), 0.0)
        thickness = afloat = surface / (1 - self._density_ratio)
        grounded = afloat
        if "bed" in self._fields:
            grounded = surface - self._on_source_cells("bed", rows, columns)
            thickness = np.minimum(grounded, afloat)
        if self._mask is not None and self._mask.labelled:
            state = self._on_source_cells("mask", rows, columns)
            states = [state == each for each in (Cover.ICE_FREE, Cover.GROUNDED, Cover.FLOATING)]
            thickness = np.select(states, [0.0, grounded, afloat], thickness)
        return np.where(thickness < _ROUNDING, 0.0, thickness)

    def on_ice_only(self, field: Field) -> Reader:
        """Return a reader of the field with NaN off the ice, to keep sea and rock out of means."""

        def read(rows: slice, columns: slice) -> np.ndarray:
            return np.where(self._thickness(rows, columns) > 0, field.read(rows, columns), np.nan)

        def read_other_cells(rows: slice, columns: slice) -> np.ndarray:
            bare = resample(self._ice_free, self._source, part_of(field.grid, rows, columns))
            is_finer = all(
                a.step < 0.75 * b.step for a, b in zip(field.grid, self._source, strict=True)
            )
            return np.where(bare > (0.5 if is_finer else 1e-9), np.nan, field.read(rows, columns))

        if same_cells(field.grid, self._source):
            return read
        # A height can be derived where this leaves a gap, and a rate factor cannot.
        return field.read if field.role == "rate_factor" else read_other_cells

    def _ice_free(self, rows: slice, columns: slice) -> np.ndarray:
        """Return 1 in the source cells without ice, and 0 in the others."""
        return 1.0 * ~(self._thickness(rows, columns) > 0)

    def _mean_over_ice(self, role: str) -> np.ndarray:
        """Return the mean, or the commonest category, over the ice within each new cell."""

        def read(rows: slice, columns: slice) -> np.ndarray:
            icy = self._thickness(rows, columns) > 0
            return np.where(icy, self._on_source_cells(role, rows, columns), np.nan)

        return resample(read, self._source, self._grid, masks.CATEGORIES * (role == "mask"))

    def _on_grid(self, role: str, ice_only: bool = False) -> np.ndarray:
        """Read a height onto the case's grid, in m."""
        field = self._fields[role]
        read = self.on_ice_only(field) if ice_only else field.read
        return field.converted(resample(read, field.grid, self._grid), self._physics)

    def _thickness_on_grid(self) -> np.ndarray:
        """Return the thickness on the case's grid, in m.

        A resampled cell that is at least half ice takes the mean of that ice, so that a calving
        front stays a cliff.
        """

        def over_ice(rows: slice, columns: slice) -> np.ndarray:
            values = self._thickness(rows, columns)
            return np.where(values > 0, values, np.nan)

        def without_ice(rows: slice, columns: slice) -> np.ndarray:
            values = self._thickness(rows, columns)
            return np.where(np.isinf(values), values, np.minimum(values, 0.0))

        if self._resampled:
            ice = resample(over_ice, self._source, self._grid)
            values = np.where(np.isnan(ice), resample(without_ice, self._source, self._grid), ice)
        else:
            values = resample(self._thickness, self._source, self._grid)
        field = self._fields.get("thickness")
        return values if field is None else field.converted(values, self._physics, self._subdomain)

    def _ice_free_share(self, thickness: np.ndarray) -> np.ndarray:
        """Return the ice-free share of the source cells within each new cell that has ice."""
        if not self._resampled:
            return np.zeros(thickness.shape)
        bare = resample(self._ice_free, self._source, self._grid)
        return np.where((thickness > 0) & (bare > 1e-9), bare, 0.0)

    def _bed_under_ice(
        self, case: Case, bed: np.ndarray, base: np.ndarray | None, ice_free_share: np.ndarray
    ) -> np.ndarray:
        """Return the bed, corrected in cells that are only partly ice.

        The ground beside the ice is left out of a cell's mean where it would put the ice's base
        under the bed, far above it, or afloat.
        """
        under, afloat = self._mean_over_ice("bed"), -self._density_ratio * case.thickness
        lowest = np.maximum(under, afloat) if base is None else base
        too_high = (bed > lowest + _ROUNDING) & (under < bed)
        too_low = (under >= afloat) & (
            bed < np.maximum(under - height_tolerance(case.thickness), afloat)
        )
        wrong = (ice_free_share > 0) & (too_high | too_low)
        if self._edge == "wall":  # It reproduces earlier results, which differ little here.
            beside_sea = wrong & (bed < (1 - ice_free_share) * under)
            warn_of_cells(
                case,
                beside_sea,
                "The sea floor beside a front sets the mean bed apart from the base in {cell}",
                "--edge wall leaves that as earlier results have it.",
            )
            wrong &= ~beside_sea
        under = np.where(np.abs(under - lowest) < _ROUNDING, np.minimum(under, lowest), under)
        return np.where(wrong, under, bed)

    def read(self, empty: Case) -> Case:
        """Return the `empty` case with its thickness, bed, surface and mask. Collective."""
        fields, thickness = self._fields, self._thickness_on_grid()
        case = dataclasses.replace(empty, thickness=thickness)
        ice_free_share = self._ice_free_share(thickness)
        partial = ice_free_share > 0
        mask = self._read_mask(case, partial)
        surface, base = (self._read_on_ice(role, partial) for role in ("surface", "base"))
        if base is not None and surface is not None:
            warn_of_cells(
                case,
                (thickness > 0)
                & (np.abs(surface - base - thickness) > height_tolerance(thickness)),
                "surface - base is not the thickness in {cell} of ice",
                "The base is not used. --var thickness=none derives the thickness from it.",
            )
        if surface is not None:
            base = surface - thickness
        case = dataclasses.replace(case, mask=mask, surface=surface)
        if "thickness" not in fields:
            self._warn_of_derived_thickness(case)
        if "bed" not in fields:
            return dataclasses.replace(case, bed=self._derived_bed(case, base))
        bed = self._on_grid("bed")
        if self._subdomain.count(partial):
            bed = self._bed_under_ice(case, bed, base, ice_free_share)
        if "base" in fields and surface is None and base is not None:
            warn_of_cells(
                case,
                (thickness > 0) & (base < bed - height_tolerance(thickness)),
                "base lies under the bed in {cell} of ice",
                "The base is not used. --var bed=none derives the bed from it.",
            )
        return dataclasses.replace(case, bed=bed)

    def _read_on_ice(self, role: str, partial: np.ndarray) -> np.ndarray | None:
        """Read the surface or the base from ice-covered cells only, or None if it is absent."""
        if role not in self._fields:
            return None
        field = self._fields[role]
        values = self._on_grid(role, ice_only=True)
        if partial.any() and not same_cells(field.grid, self._source):
            return np.where(partial & np.isnan(values), self._mean_over_ice(role), values)
        return values

    def _read_mask(self, case: Case, partial: np.ndarray) -> np.ndarray | None:
        """Read the mask as `Cover` codes, and warn of the ice that it excludes."""
        if (mask := self._mask) is None:
            return None
        categories = resample(mask.read, mask.field.grid, self._grid, masks.CATEGORIES)
        if partial.any():  # These cells have ice, by their thickness.
            categories = np.where(partial, self._mean_over_ice("mask"), categories)
        cover = masks.cover(mask, categories, case)
        masked_out = (cover == Cover.ICE_FREE) & (case.thickness >= self._physics.min_thickness)
        if count := self._subdomain.count(masked_out):
            warn(
                f"Dropped {counted(count, 'cell')} with a thickness where {mask.label} "
                "says there is no ice. --var mask=none keeps them."
            )
        return cover

    def _warn_of_derived_thickness(self, case: Case) -> None:
        if "base" in self._fields:
            how = "surface - base"
        elif "bed" in self._fields:
            how = "surface - bed where that is grounded, and follows from flotation elsewhere"
        else:
            how = "that of floating ice with this surface"
        warn(f"No thickness was found: it is {how}. --var thickness=NAME names one.")
        below = next((role for role in ("base", "bed") if role in self._fields), None)
        if below is not None:
            depth = self._on_grid(below) - self._on_grid("surface")
            warn_of_cells(
                case,
                (depth > height_tolerance(0.0)) & ~(case.thickness > 0),
                f"surface lies under the {below} in {{cell}}",
                "They are taken as ice-free. Check that both have the same datum.",
            )

    def _derived_bed(self, case: Case, base: np.ndarray | None) -> np.ndarray:
        """Derive a bed: the base of grounded ice, the surface of rock, or a nominal sea floor."""
        icy = case.thickness >= self._physics.min_thickness
        state = np.full(case.shape, Cover.ICE) if case.mask is None else case.mask
        icy &= state != Cover.ICE_FREE
        draft = self._density_ratio * case.thickness
        if base is None or len({"thickness", "surface", "base"} & set(self._fields)) < 2:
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
        count = self._subdomain.count
        warn(
            f"No bed was found: {counted(count(floating), 'cell')} of ice afloat, over water of "
            f"unknown depth, and {count(icy & ~floating):,} grounded on their base. "
            "--var bed=NAME names one."
        )
        heights = [role for role in ("surface", "base") if role in self._fields]
        ground = self._on_grid(heights[0]) if heights else np.zeros(case.shape)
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
