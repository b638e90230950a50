"""What each process of test_distributed.py runs. It saves its results in the folder that it is given."""

import contextlib
import io
import runpy
import sys
import warnings
from pathlib import Path

import torch
import torch.distributed as dist

import torchgames as tg
from training import cli

PERIODS = 41  # odd, so that the shards are uneven


def table(prices=False):
    frame = tg.Simulator(3).table(PERIODS, 0.1, prices=prices)
    return frame.assign(quantity=frame["quantity"].mask(frame.index % 17 == 5))


def wide_network():
    links = [(f"{market}-{firm}", market) for market in range(40) for firm in range(3)]
    return tg.Simulator(4, links).table(15, 0.1)


RULES = [tg.Restriction("slope", tie="market"), tg.Restriction("cost", lower=0.2)]
CASES = {
    "sub": lambda **shared: tg.fit(table(), method="sub", descent=tg.Descent(60), **shared),
    "sub in batches": lambda **shared: tg.fit(table(), method="sub", descent=tg.Descent(30, batch_size=7), **shared),
    "likelihood": lambda **shared: tg.fit(table(), **shared),
    "prices and restrictions": lambda **shared: tg.fit(table(prices=True), restrictions=RULES, **shared),
    "sparse": lambda **shared: tg.fit(wide_network(), **shared),
    "one period": lambda **shared: tg.fit(table().head(29), **shared),
    "neural": lambda **shared: tg.fit_neural(table(prices=True), steps=40, batch_size=PERIODS, hidden=[8], **shared),
}


def numbers(fit):
    """All that a fit has learned."""
    found = dict(fit.model.state_dict(), coefficients=fit.coefficients)
    return found | ({"errors": fit.uncertainty.errors} if fit.uncertainty else {})


def fail_on_second(stage_to_fail):
    def hook(stage, model):
        if stage == stage_to_fail and dist.get_rank() == 1:
            raise tg.SolverError("a bad period")

    return hook


def command(*arguments):
    """The exit status, and all that was printed."""
    with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.redirect_stderr(text):
        try:
            status = cli.main(["train", *map(str, arguments)])
        except SystemExit as exit:
            status = exit.code
    return status, text.getvalue()


def main(folder):
    rank, results = dist.get_rank(), {}
    for name, case in CASES.items():
        fit = case(distributed=True)
        results[name] = numbers(fit)
        results[f"{name} is sparse"] = bool(fit.memory) and fit.memory["evidence"]["gram"].is_sparse
    results["fallback"] = tg.fit(table(), distributed=True, on_step=fail_on_second("likelihood")).warnings
    try:
        tg.fit(table(), distributed=True, on_step=fail_on_second("sub"))
    except tg.SolverError as error:
        results["failure"] = str(error)
    with contextlib.redirect_stdout(io.StringIO()) as text:
        runpy.run_path(str(Path(__file__).parents[1] / "examples" / "distributed.py"))["main"]()
    results["example"] = text.getvalue()
    results["taken folder"] = command("--periods", 11, "--method", "vi", "--out", folder / "taken")
    results["run"] = command("--periods", 11, "--out", folder / f"run{rank}")
    torch.save(results, folder / f"{rank}.pt")


if __name__ == "__main__":
    warnings.simplefilter("ignore", tg.FitWarning)
    dist.init_process_group("gloo")
    main(Path(sys.argv[1]))
    dist.destroy_process_group()
