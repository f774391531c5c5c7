# frozen_string_literal: true

# Drives ruby-redis, with its default settings, against the port given.

require 'redis'

def check(expected, found)
  raise "expected #{expected.inspect}, found #{found.inspect}" unless expected == found
end

redis = Redis.new(host: '127.0.0.1', port: ARGV[0].to_i)
check [true, false], Array.new(2) { redis.set('lock', 'a', nx: true, ex: 100) }
check true, redis.expire('lock', 200)
check 2, redis.hset('cart', 'apples', 3, 'pears', 1)
check({ 'apples' => '3', 'pears' => '1' }, redis.hgetall('cart'))
check 0.5, redis.incrbyfloat('price', 0.5)
check([1], redis.watch('n') { redis.multi { |transaction| transaction.incr('n') } })
check 2, redis.eval("return redis.call('incr', KEYS[1])", keys: ['n'])
check %w[cart lock n price], redis.scan_each.sort
check 2, redis.del('n', 'cart', 'missing')
redis.quit
puts 'all passed'
