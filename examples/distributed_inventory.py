"""One process of an inventory that several machines estimate together, each from its own files.

Start it once on every machine, with the same coordinator and that machine's number and folder:

    python distributed_inventory.py 127.0.0.1:7654 2 0 part0 estimates.csv
    python distributed_inventory.py 127.0.0.1:7654 2 1 part1 estimates.csv

Each folder holds Parquet files with the columns of `jaxsae.datasets.simulated_forest().plots`, and
no cluster is in two folders. Process 0 runs the coordinator, and writes the result.
"""

import argparse
import os
import sys

import jax

import jaxsae

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
parser.add_argument("coordinator", help="HOST:PORT of process 0, on a network that you trust")
parser.add_argument("processes", type=int)
parser.add_argument("process", type=int)
parser.add_argument("plots")
parser.add_argument("output")
parser.add_argument("--timeout", type=int, default=120, help="seconds to wait for another process")
arguments = parser.parse_args()

# jaxsae exchanges its moments through the coordinator, so no other port needs to be opened.
jax.config.update("jax_cpu_collectives_implementation", None)
jax.distributed.initialize(
    arguments.coordinator,
    arguments.processes,
    arguments.process,
    coordinator_bind_address=arguments.coordinator,
    cluster_detection_method="deactivate",
    initialization_timeout=120,
    heartbeat_timeout_seconds=3 * arguments.timeout,
)
print(f"Process {jax.process_index()} of {jax.process_count()} has joined.", flush=True)

try:
    inventory = jaxsae.Inventory(
        arguments.plots, "phase", "area", "cluster", distributed=True, timeout=arguments.timeout
    )
    result = jaxsae.multiphase(
        "volume ~ height * stand + cover", inventory, reduced="volume ~ height"
    )
except (ConnectionError, jaxsae.InputError) as error:
    print(f"error: {error}", file=sys.stderr, flush=True)
    os._exit(1)  # An ordinary exit would wait for the process that is gone.

if jax.process_index() == 0:
    result.save(arguments.output)
