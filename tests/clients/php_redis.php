<?php

// Drives php-redis and its session handler, with their default settings, against the port given.
// phpcs:disable PSR1.Files.SideEffects -- it is a script

function check(bool $holds, string $what): void
{
    if (!$holds) {
        throw new Exception("failed: $what");
    }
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
echo "all passed\n";
