<?php

// Drives php-redis and its session handler, with their default settings, against the port given.
// phpcs:disable PSR1.Files.SideEffects -- it is a script

function check(bool $holds, string $what): void
{
    if (!$holds) {
        throw new Exception("failed: $what");
    }
}

function is_refused(callable $call): bool
{
    try {
        $call();
    } catch (RedisException $error) {
        return str_starts_with($error->getMessage(), 'UNSUPPORTED ');
    }
    return false;
}

$port = (int) $argv[1];
$redis = new Redis();
$redis->connect('127.0.0.1', $port);

ini_set('session.save_handler', 'redis');
ini_set('session.save_path', "tcp://127.0.0.1:$port");
foreach ([1, 2, 3] as $visit) {
    session_start();
    $_SESSION['visits'] = ($_SESSION['visits'] ?? 0) + 1;
    check($_SESSION['visits'] === $visit, 'the session is kept');
    session_write_close();
}
session_start();
$key = 'PHPREDIS_SESSION:' . session_id();
check($redis->ttl($key) > 0, 'the session expires');
session_destroy();
check($redis->exists($key) === 0, 'the session is gone');

check($redis->set('lock', 'a', ['nx', 'ex' => 100]) && !$redis->set('lock', 'b', ['nx']), 'SET NX');
check($redis->hMSet('cart', ['apples' => 3]) && $redis->hGetAll('cart') === ['apples' => '3'], 'hashes');
check($redis->multi()->incr('n')->expire('n', 100)->exec() === [1, true], 'MULTI');
check($redis->eval("return redis.call('incr', KEYS[1])", ['n'], 1) === 2, 'EVAL');

$push = "redis.call('rpush', KEYS[1], ARGV[1]) return redis.call('rpush', KEYS[2], 1)";
check($redis->eval($push, ['jobs', 'jobs:notify', 'job'], 2) === 1, 'a script on two keys');
check($redis->blPop(['jobs'], 10) === ['jobs', 'job'], 'a list');

// An error that starts with ERR would only make these return false.
check(is_refused(fn () => $redis->eval("return redis.call('swapdb', 0, 1)")), 'SWAPDB in a script');
check(is_refused(fn () => $redis->swapdb(0, 1)), 'SWAPDB');
check(is_refused(fn () => $redis->config('SET', 'save', '')), 'a subcommand');
check(is_refused(fn () => $redis->set(str_repeat('k', 5000), 'v')), 'a limit');
check($redis->rawCommand('NOSUCH') === false, 'what Redis does not know either');
check(is_refused(fn () => $redis->multi()->incr('n')->swapdb(0, 1)), 'SWAPDB in MULTI');
check($redis->discard(), 'the transaction is discarded');
check($redis->get('n') === '2', 'the transaction changed nothing');
echo "all passed\n";
