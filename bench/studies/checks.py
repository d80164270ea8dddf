"""How often ``fit.check`` fails a right model and a wrong one, and how long it takes."""

import time

import netfield as nf
from bench.report import Table, duration, with_error


def check_table(right, wrong, n, quick, n_jobs, note=""):
    """``right`` and ``wrong`` map a design's name to ``function(rng)``, which returns a fit.

    A function may return ``(fit, data)`` instead, to check other data than the fitted ones. Its
    whole time counts as the fit's, so keep its simulation cheap. ``n`` is the number of replicates
    of a right model; a wrong one gets half.
    """
    rows, failures = [], []
    for is_right, designs in ((True, right), (False, wrong)):
        for name, fitted in designs.items():

            def one(rng, fitted=fitted):
                start = time.process_time()
                result = fitted(rng)
                fit, data = result if isinstance(result, tuple) else (result, None)
                middle = time.process_time()
                failed = float(not fit.check(data, rng=rng).passed)
                return {
                    "failed": failed,
                    "fit": middle - start,
                    "check": time.process_time() - middle,
                }

            replicates = 3 if quick else n if is_right else n // 2
            study = nf.replicate(one, replicates, rng=2026, n_jobs=n_jobs)
            found = study.estimates
            share, (fit, check) = found["failed"].mean(), found[["fit", "check"]].median()
            rows.append(
                {
                    "Data": name,
                    "Model is": "right" if is_right else "wrong",
                    "Replicates": len(found),
                    "Check fails": with_error(share, found["failed"].sem()),
                    "Time of a fit": duration(fit),
                    "Time of a check": duration(check),
                }
            )
            faults = {
                f"{len(study.failures)} replicates raised an error": len(study.failures),
                f"the check fails {share:.1%}": share > 0.07 if is_right else share < 0.8,
                "the check is too slow": check > max(10 * fit, 1.0),
            }
            failures += [f"{name}: {fault}" for fault in faults if faults[fault] and not quick]
    timing = "Each check has 200 draws. Times are medians of CPU time."
    return Table("Checks of fit", rows, f"{note} {timing}".strip(), failures)
