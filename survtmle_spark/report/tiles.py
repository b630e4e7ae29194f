"""The headline figures at the top of the page."""

from collections.abc import Iterator

from survtmle_spark.report.blocks import Tile
from survtmle_spark.report.digits import percent, rough
from survtmle_spark.report.run import StoredRun
from survtmle_spark.report.text import clipped

_MOST_ARMS = 5


def tiles(run: StoredRun) -> Iterator[Tile]:
    lead = run.lead
    if lead.found and not lead.unbounded:
        yield Tile(lead.spec.title, lead.shown(lead.estimate), f"{lead.interval_name} {lead.interval}")
    if lead.randomised and lead.scale != "percentage" and (lift := lead.shown_lift):
        yield Tile("Lift", lift[0], f"{lead.interval_name} {lift[1]}")
    if (split := lead.details.get("split")) and len(split["arms"]) <= _MOST_ARMS:
        total = sum(arm["rows"] for arm in split["arms"])
        for arm in split["arms"]:
            yield Tile(arm["label"], f"{arm['rows']:,}", f"{arm['rows'] / total:.1%} of the {split['units']}")
        return
    excluded = f"{lead.n_excluded:,} more were excluded" if lead.n_excluded else "none excluded"
    yield Tile(f"Eligible {lead.units}", f"{lead.n_rows:,}", excluded)
    sampled = f"{percent(lead.n_sampled / max(lead.n_rows, 1))} of those"
    yield Tile(f"{'Fitted' if lead.scoring else 'Sampled'} {lead.units}", f"{lead.n_sampled:,}", sampled)
    if lead.scoring:
        share = lead.rows_used / max(lead.n_rows, 1)
        remark = "all of the eligible" if share == 1 else f"{percent(share)} of the eligible"
        yield Tile(f"Scored {lead.units}", f"{lead.rows_used:,}", remark)
    if (clusters := lead.details.get("clusters")) and clusters["cost"]:
        yield Tile("Clusters", f"{clusters['count']:,}", f"{rough(clusters['cost'])}× the standard error")
    elif not lead.scoring:  # the gain is the fitted sample's, so it says little of an estimate from more rows
        yield from _design_gain(run)


def _design_gain(run: StoredRun) -> Iterator[Tile]:
    """A design for subgroups is judged by the subgroup that a uniform draw would serve worst."""
    lead = run.lead
    gains = {row: row.design_gain for row in run.rows if row.question == lead.question and row.design_gain}
    if subgroups := [row for row in gains if row.subgroup]:
        neediest = max(subgroups, key=lambda row: row.std_error**2 * gains[row])
        remark = f"for {clipped(neediest.subgroup or '', 24)}, the subgroup that needs it most"
        yield Tile("Gain over a uniform draw", f"{rough(gains[neediest])}×", remark)
    elif lead in gains:
        remark = f"worth {rough(gains[lead] * lead.n_sampled)} uniform rows"
        yield Tile("Gain over a uniform draw", f"{rough(gains[lead])}×", remark)
