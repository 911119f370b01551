"""What the agreement of neighbouring shells says about a volume. See docs/method/shells.md."""

from typing import Any

from semc_dask.emc.shells.align import Chain


def described(chain: Chain) -> dict[str, Any]:
    """The shells and their overlaps, from the inside out, as summary.json holds them."""
    return {
        "range_voxels": chain.range_voxels.round(2).tolist(),
        "information_nats": chain.nats.round(1).tolist(),
        "retries": chain.retries.tolist(),
        "overlaps": [
            {
                "correlation": round(link.correlation, 4),
                "ambiguous": link.is_ambiguous,
                "holds": link.holds,
                "radius_voxels": link.radius_voxels.round(2).tolist(),
                "correlations": link.correlations.round(4).tolist(),
            }
            for link in chain.links
        ],
    }


def warnings(chain: Chain, is_refined: bool) -> list[str]:
    """One for each overlap that does not hold."""
    found = []
    for inner, link in enumerate(chain.links):
        if link.holds:
            continue
        place = (
            f"between the radii {chain.range_voxels[inner + 1, 0]:.0f} and {chain.range_voxels[inner, 1]:.0f} voxels"
        )
        if link.is_ambiguous:
            fault = f"fit each other at several different turns {place}, and the patterns could not choose one"
        else:
            fault = f"correlate by only {link.correlation:.2f} where they overlap, {place}"
        if is_refined:
            result = "The joint passes may have mended that: compare with a run with another --seed."
        else:
            result = "Either may be wrong, or turned against the other. Run without --no-refine."
        found.append(f"The independent shells {inner} and {inner + 1} {fault}. {result}")
    return found
