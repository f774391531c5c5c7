#!/bin/sh
# Replaces the pods of kubernetes.yaml that are older than their template, one at a time. It waits
# for as long as a pod cannot be spared, and may be stopped and run again.
#
#     deploy/rollout.sh [KUBECTL FLAGS, such as --namespace db]
set -eu

set -- kubectl "$@"
labels=app.kubernetes.io/name=dstore
namespace=$("$@" get statefulset dstore -o 'jsonpath={.metadata.namespace}')

while true; do
    state=$("$@" get statefulset dstore -o 'jsonpath={.metadata.generation}/{.spec.replicas}/'\
'{.status.observedGeneration}/{.status.readyReplicas}/{.status.updatedReplicas}/{.status.updateRevision}')
    IFS=/ read -r generation replicas observed ready updated revision <<END
$state
END
    if [ "$observed/$ready/$updated" = "$generation/$replicas/$replicas" ]; then
        echo "all $replicas pods are up to date and ready"
        exit
    fi
    outdated=$("$@" get pods -l "$labels,controller-revision-hash!=$revision" -o \
        'jsonpath={range .items[*]}{.metadata.name}/{.status.conditions[?(@.type=="Ready")].status} {end}')
    # A pod that is stopping still answers, so the cluster would look healthier than it is.
    stopping=$("$@" get pods -l "$labels" -o 'jsonpath={.items[*].metadata.deletionTimestamp}')
    news="waiting: ${ready:-0} of $replicas pods are ready, and ${updated:-0} up to date"
    if [ "$observed" != "$generation" ] || [ -n "$stopping" ]; then
        outdated=
    fi
    for entry in $outdated; do
        pod=${entry%/*}
        # Healthy means that every node reaches every brick, also the last one at its new address.
        if [ "${entry#*/}" = True ] &&
            ! why=$("$@" exec "$pod" -- dstore status --check healthy 2>&1 >/dev/null); then
            news="waiting: $pod: $why"
        # Unlike a deletion, an eviction keeps to the disruption budget, also during a drain.
        elif why=$(printf '{"apiVersion": "policy/v1", "kind": "Eviction", "metadata": {"name": "%s"}}' "$pod" |
            "$@" create --raw "/api/v1/namespaces/$namespace/pods/$pod/eviction" -f - 2>&1); then
            news="replacing $pod"
            break
        else
            news="waiting: $pod: $why"
        fi
    done
    echo "$news"
    sleep 2
done
