"""The one resolution that a result states."""


def state_resolution(
    radius_voxels: float | None, edge_voxels: float, voxel_per_angstrom: float | None
) -> dict[str, float | None]:
    """The summary's keys, for halves that agree out to a radius.

    Past the edge only the detector's corners have pixels, which orient no pattern. So that figure has keys of its own.
    """
    radii = {
        "resolution": radius_voxels and min(radius_voxels, edge_voxels),
        "corner_resolution": radius_voxels if (radius_voxels or 0) > edge_voxels else None,
    }
    found = {}
    for name, radius in radii.items():
        found[f"{name}_angstrom"] = 1 / (radius * voxel_per_angstrom) if radius and voxel_per_angstrom else None
        found[f"{name}_voxels"] = radius
    return found
