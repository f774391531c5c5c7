"""Writes PREFIX:0, PREFIX:1 and so on with redis-py until it is killed, and prints each outcome.

Arguments: plain, sentinel or cluster; the prefix; the nodes. Variables: PASSWORD, CA and TIMEOUT.
"""

import itertools
import os
import sys
import time

import redis

mode, prefix, *nodes = sys.argv[1:]
nodes = [(host, int(port)) for host, port in (node.split(":") for node in nodes)]
options = {
    "password": os.environ.get("PASSWORD"),
    "socket_timeout": float(os.environ["TIMEOUT"]),
    "socket_connect_timeout": float(os.environ["TIMEOUT"]),
}
if "CA" in os.environ:
    options |= {"ssl": True, "ssl_ca_certs": os.environ["CA"]}

if mode == "plain":
    client = redis.Redis(*nodes[0], **options)
elif mode == "sentinel":
    client = redis.Sentinel(nodes, sentinel_kwargs=options, **options).master_for("mymaster")
else:
    seeds = [redis.cluster.ClusterNode(*node) for node in nodes]
    client = redis.RedisCluster(startup_nodes=seeds, **options)

for number in itertools.count():
    try:
        client.set(f"{prefix}:{number}", number)
        print("ok", number, flush=True)
    except (redis.RedisError, redis.exceptions.RedisClusterException) as error:
        print("error", repr(error), flush=True)
    time.sleep(0.005)
