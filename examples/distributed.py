"""Share one fit among processes, and compare it with a process on its own.

torchrun --nproc-per-node 2 examples/distributed.py
"""

import torch.distributed as dist

import torchgames as tg


def main() -> None:
    data = tg.Simulator(seed=0).table(periods=201, noise=0.1)  # every process holds all the data
    fit = tg.fit(data, distributed=True)  # and works on its own periods
    if dist.get_rank() == 0:
        difference = (fit.coefficients - tg.fit(data).coefficients).abs().max()
        print(fit)
        print(f"{dist.get_world_size()} processes differ from one by {difference:.1e}")


if __name__ == "__main__":
    dist.init_process_group("gloo")
    main()
    dist.destroy_process_group()
