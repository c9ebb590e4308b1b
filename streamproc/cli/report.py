"""Results in a line of text."""

from streamproc.wire.outbound import Counts, Summary

_NOTABLE_SHARE = 0.01


def describe_counts(counts: Counts) -> str:
    return ", ".join(f"{count} {name}" for name, count in counts)


def describe_summary(summary: Summary) -> str:
    state = "complete" if summary.complete else "incomplete"
    if "poor_fit_rrse" in summary.findings:
        state += ", but the fit is poor"
    line = f"{summary.pass_id}: {state}; {describe_counts(summary.counts)}; {summary.seconds['solve']:.1f} s"
    if summary.cycles:
        line += f"; RRSE {summary.cycles[-1].rrse:.4f} after {len(summary.cycles)} cycles"
    if missed := summary.findings.get("views_off_volume"):
        line += f"; {missed} views did not see the volume"
    if (share := summary.findings.get("poor_fit_share", 0)) >= _NOTABLE_SHARE:
        line += f"; {share:.0%} of the cells are flagged poor_fit"
    if failures := summary.findings.get("unconverged_solves"):
        line += f"; {failures} radiance solves did not converge"
    if psnr_db := summary.findings.get("left_out_psnr_db"):
        line += f"; PSNR {psnr_db:.1f} dB on left-out views"
    if spin := summary.findings.get("spin"):
        line += f"; pole ({spin['longitude_deg']:.1f}°, {spin['latitude_deg']:.1f}°)"
        line += f", period {spin['period_h']:.7f} h" + " (in doubt)" * spin["in_doubt"]
    return line
