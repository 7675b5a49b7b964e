"""The solver across two hosts, over TCP. They are network namespaces of the test's own, joined by a virtual cable and to nothing else."""

import os
import re
import shutil

import pytest
from conftest import BUILD, run

MPIEXEC = os.environ["SSTEPCG_MPIEXEC"]
NEW_HOST = ["unshare", "--user", "--map-root-user", "--net", "--uts", "--ipc", "--mount"]

# Runs in the first host. It makes the second, and then runs its arguments. Both end with it, as it is the first process of a PID namespace.
CONNECT = """set -e
unshare --net --uts --ipc sh -c 'hostname second && touch ready && exec sleep 600' &
export SECOND=$!
until [ -e ready ]; do sleep 0.05; done
hostname first
ip link add cable type veth peer name cable netns "$SECOND"
ip address add 192.0.2.1/24 dev cable
nsenter --target "$SECOND" --net ip address add 192.0.2.2/24 dev cable
for link in lo cable; do
  ip link set "$link" up
  nsenter --target "$SECOND" --net ip link set "$link" up
done
"$@"
ip -statistics -json link show cable
"""

# In the place of ssh, whose first argument is the host
AGENT = """#!/bin/sh
shift
exec nsenter --target "$SECOND" --net --uts --ipc sh -c "$*"
"""


@pytest.fixture(scope="module")
def on_two_hosts(tmp_path_factory):
    if not all(map(shutil.which, ("unshare", "nsenter", "ip", "hostname"))):
        pytest.skip("two hosts need unshare, nsenter, ip and hostname")
    if run(*NEW_HOST, "--pid", "--fork", "--mount-proc", "ip", "link", "add", "type", "veth", check=False).returncode:
        pytest.skip("this system does not let the test make network namespaces")
    if "OpenRTE" not in run(MPIEXEC, "--version").stdout:
        pytest.skip("the test starts ranks on the second host through the launcher of Open MPI 4")

    def launch(options):
        folder = tmp_path_factory.mktemp("hosts")
        (folder / "agent").write_text(AGENT)
        (folder / "agent").chmod(0o755)
        hosts = [*NEW_HOST, "--pid", "--kill-child", "--mount-proc", "sh", "-c", CONNECT, "sh"]
        mca = {"plm_rsh_agent": folder / "agent", "pml": "ob1", "btl": "self,vader,tcp", "mpi_yield_when_idle": 1}
        ranks = [MPIEXEC, "--host", "192.0.2.1:2,192.0.2.2:2", "-n", 4, *(word for pair in mca.items() for word in ("--mca", *pair))]
        return run(*hosts, *ranks, BUILD / "bin/sstepcg-bench", options=options, cwd=folder, timeout=120).stdout

    return launch


@pytest.mark.parametrize(("pc", "chosen"), [("jacobi", 8), ("gamg", 4)])
def test_it_gives_cgs_answer_with_fewer_reductions(on_two_hosts, pc, chosen):
    text = on_two_hosts(f"-size 18 -varying -pcs {pc} -solvers cg,sstepcg,cg_replaced -solves 3 -ksp_sstepcg_fused on -view")
    cg, *ours = (line.split() for line in text.splitlines() if line.startswith("27-point"))
    assert len(ours) == 2
    for row in ours:
        assert (row[3], row[-1]) == (cg[3], "CONVERGED_RTOL")
        assert float(row[10]) < 1.1 * float(cg[10])  # b - Ax
        assert int(row[5]) < int(cg[5]) / 3  # reductions, through PMPI
    assert f"s = {chosen} was chosen for the rows of a rank on 2 nodes" in text
    assert ("collapsed" in text) == (pc == "gamg")
    assert int(re.search(r'"rx":\{"bytes":(\d+)', text)[1]) > 500_000  # the ghosts went through the cable
