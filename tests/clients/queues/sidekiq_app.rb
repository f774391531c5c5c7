# frozen_string_literal: true

# Drives Sidekiq and a worker process, with their default settings. Sidekiq reads REDIS_URL itself.
# Most of the time goes by before the worker first looks for scheduled jobs, after 10 to 15 s.

require 'timeout'
require_relative 'sidekiq_jobs'
require 'sidekiq/api'

def check(expected, found)
  raise "expected #{expected.inspect}, found #{found.inspect}" unless expected == found
end

def wait_until(what)
  Timeout.timeout(60, RuntimeError, "waited in vain until #{what}") { sleep 0.05 until yield }
end

def runs_of(name)
  Sidekiq.redis { |redis| redis.lrange("ran:#{name}", 0, -1) }.map(&:to_f)
end

def with_worker
  pid = spawn('sidekiq', '--require', File.join(__dir__, 'sidekiq_jobs.rb'))
  yield
  Process.kill('TERM', pid)
  status = Timeout.timeout(60) { Process.wait2(pid).last }
  check true, status.success?
ensure
  Process.kill('KILL', pid) && Process.wait(pid) if pid && !status
end

Sidekiq::Client.push_bulk('class' => Note, 'args' => Array.new(100) { |number| [number] })
Flaky.perform_async
Broken.perform_async
due = Time.now.to_f + 2
Note.perform_at(due, 'scheduled')
distant = Note.perform_in(3600, 'distant')
check [102, 2], [Sidekiq::Queue.new.size, Sidekiq::ScheduledSet.new.size]

with_worker do
  wait_until('a job is to be retried') { Sidekiq::RetrySet.new.size == 1 }
  failed = Sidekiq::RetrySet.new.first
  check ['Flaky', 'on purpose'], [failed.klass, failed['error_message']]
  # It would be due in 15 s or more.
  failed.reschedule(Time.now)
  wait_until('the worker is listed') { Sidekiq::ProcessSet.new.map { |process| process['queues'] } == [['default']] }
  wait_until('the scheduled job has run') { runs_of('scheduled').any? }
  wait_until('the job is retried') { Sidekiq.redis { |redis| redis.get('attempts') } == '2' }
  Note.perform_async('last')
  wait_until('an idle worker has woken') { runs_of('last').any? }
end

check([1] * 100, Array.new(100) { |number| runs_of(number).size })
check([true], runs_of('scheduled').map { |time| time >= due })
check ['Broken'], Sidekiq::DeadSet.new.map(&:klass)
check true, Sidekiq::ScheduledSet.new.find_job(distant).delete
stats = Sidekiq::Stats.new
check [105, 2], [stats.processed, stats.failed]
check [0, 0, 0, 0], [stats.enqueued, stats.scheduled_size, stats.retry_size, stats.processes_size]
puts 'all passed'
