"""How much memory this process may use."""

import psutil


def memory_limit() -> int:
    """Bytes free on this host, or within the job's control group if that allows less."""
    limits = [psutil.virtual_memory().available]
    try:
        with open("/proc/self/cgroup") as groups:
            parts = groups.read().rpartition("::")[2].strip().split("/")
        for depth in range(len(parts), 0, -1):
            with open(f"/sys/fs/cgroup{'/'.join(parts[:depth])}/memory.max") as file:
                limit = file.read().strip()
            limits += [int(limit)] if limit.isdigit() else []
    except OSError:
        pass
    return min(limits)
