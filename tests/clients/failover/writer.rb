# frozen_string_literal: true

# The same as writer.py, with Ruby's redis and sentinels.

require 'redis'

_mode, prefix, *nodes = ARGV
sentinels = nodes.map { |node| node.split(':') }.map { |host, port| { host: host, port: port.to_i } }
redis = Redis.new(url: 'redis://mymaster', sentinels: sentinels, role: :master,
                  password: ENV.fetch('PASSWORD', nil), timeout: ENV.fetch('TIMEOUT').to_f)
$stdout.sync = true

(0..).each do |number|
  redis.set("#{prefix}:#{number}", number)
  puts "ok #{number}"
rescue Redis::BaseError, SystemCallError => e
  puts "error #{e.inspect}"
ensure
  sleep 0.005
end
