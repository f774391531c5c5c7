<?php

// Drives Laravel's queue on phpredis and on Predis, with the settings of a new application.
// phpcs:disable PSR1.Files.SideEffects -- it is a script

use Illuminate\Container\Container;
use Illuminate\Queue\Capsule\Manager;
use Illuminate\Queue\RedisQueue;
use Illuminate\Redis\RedisManager;

require 'Illuminate/Queue/autoload.php';
require 'Illuminate/Redis/autoload.php';
require 'Predis/autoload.php';

const PATIENCE = 30;

function check(mixed $expected, mixed $found): void
{
    if ($expected !== $found) {
        throw new Exception('expected ' . json_encode($expected) . ', found ' . json_encode($found));
    }
}

function until(string $what, callable $find): mixed
{
    $deadline = time() + PATIENCE;
    while (!($found = $find())) {
        time() < $deadline or throw new Exception("waited in vain until $what");
        usleep(20_000);
    }
    return $found;
}

function connect(string $client, array $settings = []): RedisQueue
{
    $app = new Container();
    $app['redis'] = new RedisManager($app, $client, [
        'options' => ['prefix' => 'laravel_database_'],
        'default' => ['url' => getenv('REDIS_URL')],
    ]);
    $manager = new Manager($app);
    $manager->addConnection($settings + ['driver' => 'redis', 'queue' => 'default', 'retry_after' => 90]);
    return $manager->getConnection();
}

function check_order(RedisQueue $queue): void
{
    $data = array_map(fn ($number) => ['number' => $number, 'text' => "é/\"$number"], range(1, 20));
    $ids = array_map(fn ($item) => $queue->push('Job', $item), $data);
    check(20, $queue->size());
    foreach ($ids as $index => $id) {
        $job = $queue->pop();
        check([$id, $data[$index], 1], [$job->getJobId(), $job->payload()['data'], $job->attempts()]);
        $job->delete();
    }
    check([0, null], [$queue->size(), $queue->pop()]);
    $queue->bulk(['One', 'Two', 'Three']);
    check('One', $queue->pop()->getName());
    check([3, 0], [$queue->clear('default'), $queue->size()]);
}

function check_later_and_release(RedisQueue $queue): void
{
    $due = time() + 1;
    $id = $queue->later(1, 'Job');
    $job = until('the job is due', fn () => $queue->pop());
    check([$id, true], [$job->getJobId(), time() >= $due]);
    $job->release();
    $job = $queue->pop();
    check([$id, 2], [$job->getJobId(), $job->attempts()]);
    $job->release(3600);
    check([null, 1], [$queue->pop(), $queue->clear('default')]);
}

function check_abandoned(RedisQueue $queue): void
{
    $id = $queue->push('Job');
    check($id, $queue->pop()->getJobId());
    $job = until('the reservation ends', fn () => $queue->pop());
    check([$id, 2], [$job->getJobId(), $job->attempts()]);
    $job->delete();
    check(0, $queue->size());
}

function check_blocking(string $client): void
{
    $began = microtime(true);
    check(null, connect($client, ['block_for' => 1])->pop());
    check(true, microtime(true) - $began > 0.9);

    $pusher = proc_open([PHP_BINARY, __FILE__, $client], [], $pipes);
    try {
        $job = connect($client, ['block_for' => PATIENCE])->pop();
    } finally {
        check(0, proc_close($pusher));
    }
    check('Awaited', $job?->getName());
    $job->delete();
}

// As the second process of check_blocking.
if (isset($argv[1])) {
    $queue = connect('phpredis');
    until('a worker is blocked', fn () => $queue->getConnection()->info('clients')['blocked_clients']);
    $queue->push('Awaited');
    exit;
}

foreach (['phpredis', 'predis'] as $client) {
    check_order(connect($client));
    check_later_and_release(connect($client));
    check_abandoned(connect($client, ['retry_after' => 1]));
    check_blocking($client);
}
echo "all passed\n";
