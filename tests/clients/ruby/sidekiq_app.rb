# frozen_string_literal: true

# An ordinary Sidekiq application. As a program, it enqueues jobs and checks what comes of them.

require 'sidekiq'
require 'sidekiq/api'

PATIENCE_SECONDS = 45

# Counts its runs.
class CountJob
  include Sidekiq::Worker

  # @param name [String]
  def perform(name)
    Sidekiq.redis { |redis| redis.hincrby('runs', name, 1) }
  end
end

# Fails, and so ends in the set of jobs to retry.
class FailingJob
  include Sidekiq::Worker

  def perform
    raise 'this job always fails'
  end
end

# @param what [String]
# @yieldreturn [Boolean]
def wait_until(what)
  deadline = Time.now + PATIENCE_SECONDS
  until yield
    abort "timed out waiting for #{what}" if Time.now > deadline
    sleep 0.02
  end
end

# Without this, the first look at scheduled jobs comes after ten seconds.
Sidekiq.options[:poll_interval_average] = 0.1

if $PROGRAM_NAME == __FILE__
  CountJob.perform_async('plain')
  CountJob.set(queue: 'mail').perform_async('mail')
  CountJob.perform_in(0.1, 'scheduled')
  CountJob.perform_bulk([['bulk 1'], ['bulk 2']])
  FailingJob.perform_async

  expected = ['plain', 'mail', 'scheduled', 'bulk 1', 'bulk 2'].to_h { |name| [name, '1'] }
  wait_until('each job to run once') { Sidekiq.redis { |redis| redis.hgetall('runs') } == expected }
  wait_until('the failed job to await its retry') { Sidekiq::RetrySet.new.map(&:klass) == ['FailingJob'] }
  wait_until('the heartbeat') { Sidekiq::ProcessSet.new.map { |process| process['queues'] } == [%w[default mail]] }
  wait_until('empty queues') { Sidekiq::Stats.new.enqueued.zero? }
end
