<?php

// The same as writer.py, in the modes phpredis, predis-sentinel and predis-cluster.
// phpcs:disable PSR1.Files.SideEffects -- it is a script

function connect(string $mode, array $nodes): object
{
    [$password, $timeout] = [getenv('PASSWORD') ?: null, (float) getenv('TIMEOUT')];
    if ($mode === 'phpredis') {
        $tls = getenv('CA') ? ['cafile' => getenv('CA')] : null;
        return new RedisCluster(null, $nodes, $timeout, $timeout, false, $password, $tls);
    }
    require_once 'Predis/Autoloader.php';
    Predis\Autoloader::register();
    $parameters = array_filter(['password' => $password, 'timeout' => $timeout, 'read_write_timeout' => $timeout]);
    if ($mode === 'predis-cluster') {
        // It uses its seeds until one redirects it, which only a cluster port does.
        $nodes = preg_replace_callback('/\d+$/', fn ($port) => $port[0] + 12000, $nodes);
    }
    $urls = array_map(fn ($node) => "tcp://$node?timeout=$timeout&read_write_timeout=$timeout", $nodes);
    if ($mode === 'predis-cluster') {
        return new Predis\Client($urls, ['cluster' => 'redis', 'parameters' => $parameters]);
    }
    $options = ['replication' => 'sentinel', 'service' => 'mymaster', 'parameters' => $parameters];
    $client = new Predis\Client($urls, $options);
    // By default it forgets each sentinel that has once failed.
    $client->getConnection()->setUpdateSentinels(true);
    // By default it sleeps for a second before it asks the sentinels again.
    $client->getConnection()->setRetryWait(10);
    return $client;
}

error_reporting(E_ALL & ~E_DEPRECATED & ~E_WARNING & ~E_NOTICE);
[, $mode, $prefix] = $argv;
$client = null;
for ($number = 0;; $number++) {
    $ends_request = $number % 100 === 0;
    try {
        $client ??= connect($mode, array_slice($argv, 3));
        echo $client->set("$prefix:$number", $number) ? "ok $number\n" : "error false\n";
    } catch (Exception $error) {
        echo 'error ', $error->getMessage(), "\n";
        $ends_request = true;
    }
    // Each request makes its own. A RedisCluster never asks for the slots again, nor returns to a node.
    $client = $mode === 'phpredis' && $ends_request ? null : $client;
    usleep(5000);
}
