"""Generated jobs in which every pair of features meets, against a second implementation.

To measure another checkout on the same jobs, put its psml_core first on PYTHONPATH.
"""

import argparse
import os
import pickle
import signal
from collections import Counter
from contextlib import nullcontext
from functools import partial
from itertools import islice
from pathlib import Path

import psml_core
from benchmarks.common import in_parallel, print_machine, print_table
from psml_core.plan.plan import warm_up
from tests.pairs import judge
from tests.pairs.features import FACTORS, covering


def run_within(seconds, job):
    def stop(*_):
        raise judge.TooSlowError

    signal.signal(signal.SIGPROF, stop)
    # Again each second, in case the first lands where exceptions are ignored.
    signal.setitimer(signal.ITIMER_PROF, seconds, 1)
    try:
        return psml_core.run(job)
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)


def trial_of(options, numbered):
    number, features = numbered
    path = options.keep and options.keep / f"{options.seed}-{number}.pickle"
    if path and path.exists():
        case = pickle.loads(path.read_bytes())
    else:
        case = judge.draw_case(features, (options.seed, number))
        if path:
            path.write_bytes(pickle.dumps(case))
    with judge.as_if_large() if options.large else nullcontext():
        trial = case and judge.try_case(case, partial(run_within, options.seconds))
    if trial and trial.outcome != judge.RIGHT:
        print(f"{number}, {trial.outcome}: {features}\n    {trial.detail[-500:]}", flush=True)
    return trial


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", type=int, default=2000)
    parser.add_argument("--seed", type=int, default=2026)
    parser.add_argument("--seconds", type=float, default=20, help="of CPU time, for one run")
    parser.add_argument(
        "--keep", type=Path, help="a folder of your own for the reference's answers"
    )
    parser.add_argument("--having", choices=FACTORS, help="only jobs that have this feature")
    parser.add_argument("--large", action="store_true", help="by the routes for many states")
    parser.add_argument("--workers", type=int, default=os.cpu_count())
    options = parser.parse_args()
    print_machine()
    warm_up()
    numbered = enumerate(covering(options.seed))
    wanted = (x for x in numbered if not options.having or getattr(x[1], options.having))
    drawn = list(islice(wanted, options.jobs))
    trials = list(filter(None, in_parallel(partial(trial_of, options), drawn, options.workers)))
    counts = Counter(trial.outcome for trial in trials)
    rows = [(name, counts[name], f"{counts[name] / len(trials):.1%}") for name in judge.OUTCOMES]
    print_table(["Outcome", "Jobs", "Share"], rows[::-1])
    right = [t for t in trials if t.outcome in (judge.RIGHT, judge.WARNED_NEEDLESSLY)]
    print(
        f"Called unreliable: {sum(t.is_unreliable for t in right)} of {len(right)} right answers."
    )
    print(f"The reference had no answer for {len(drawn) - len(trials)} more.")


if __name__ == "__main__":
    main()
