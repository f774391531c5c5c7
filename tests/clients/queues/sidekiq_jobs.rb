# frozen_string_literal: true

# The jobs of sidekiq_app.rb, which its worker process loads too.

require 'sidekiq'

# Notes its name, and when it ran.
class Note
  include Sidekiq::Worker

  def perform(name)
    Sidekiq.redis { |redis| redis.rpush("ran:#{name}", Time.now.to_f) }
  end
end

# Fails the first time.
class Flaky
  include Sidekiq::Worker

  def perform
    raise 'on purpose' if Sidekiq.redis { |redis| redis.incr('attempts') } == 1
  end
end

# Fails, and has no retries.
class Broken
  include Sidekiq::Worker
  sidekiq_options retry: 0

  def perform
    raise 'on purpose'
  end
end
