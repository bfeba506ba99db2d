//! Clients, and how their commands pass the gate.

use std::task::Poll;
use std::time::{Duration, Instant};

use slotway_coordination::proxy::{Barrier, Gate, GuardId, Slots, Step};

use crate::requests::{Caller, Effect, Request};
use crate::server::SLOTS;
use crate::setup::Bug;
use crate::world::{World, ms};

const HOLD_TIMEOUT: Duration = ms(10_000);

pub struct Client {
    /// The group to whose slots it sends plain writes. Without one it sends every other kind of command.
    group: Option<u16>,
    command: Option<Command>,
    /// When the latest plain write that succeeded began.
    written_at: Option<Instant>,
}

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Write(u16),
    /// Such as RENAME. It writes to one slot and then to the other.
    CrossWrite([u16; 2]),
    /// Such as DBSIZE.
    KeyspaceRead,
    /// Such as BLPOP.
    Block(u16),
}

struct Command {
    kind: Kind,
    since: Instant,
    /// For how long it has been kept from being sent.
    held: Duration,
    guard: Option<GuardId>,
    /// The requests that are left, the last first, once it has been admitted.
    plan: Option<Vec<(u16, Effect)>>,
    request: Option<Request>,
}

type Outcome = Poll<Result<(), &'static str>>;

impl Client {
    pub fn of_group(group: u16) -> Self {
        Self { group: Some(group), ..Self::odd() }
    }

    pub fn odd() -> Self {
        Self { group: None, command: None, written_at: None }
    }

    pub fn request(&self) -> Option<&Request> {
        self.command.as_ref()?.request.as_ref()
    }

    pub fn request_mut(&mut self) -> Option<&mut Request> {
        self.command.as_mut()?.request.as_mut()
    }

    pub fn is_idle(&self) -> bool {
        self.command.is_none()
    }

    pub fn has_written_since(&self, time: Instant) -> bool {
        self.group.is_none() || self.written_at > Some(time)
    }

    /// The slots of its write, if that spans groups and is waiting for `group`.
    pub fn slots_stuck_on(&self, group: u16) -> Option<[u16; 2]> {
        let Kind::CrossWrite(slots) = self.command.as_ref()?.kind else { return None };
        (self.request()?.group == group).then_some(slots)
    }
}

impl Command {
    fn start_over(&mut self, gate: &mut Gate) {
        if let Some(guard) = self.guard.take() {
            gate.leave(guard);
        }
        (self.plan, self.request) = (None, None);
    }
}

impl World<'_> {
    pub fn run_client(&mut self, caller: Caller, gate: &mut Gate, client: &mut Client) {
        if client.is_idle()
            && !self.is_idle
            && let Some(kind) = self.choose_command(gate, client.group)
        {
            let (guard, plan, request) = Default::default();
            client.command =
                Some(Command { kind, since: self.now, held: Duration::ZERO, guard, plan, request });
        }
        let Some(command) = &mut client.command else { return };
        let Poll::Ready(outcome) = self.run_command(caller, gate, command) else {
            if let Kind::Write(slot) = command.kind
                && command.request.as_ref().is_none_or(Request::is_queued)
            {
                command.held += self.elapsed;
                self.judge_wait(caller, slot, &mut command.held);
            }
            return;
        };
        command.start_over(gate);
        match outcome {
            Ok(()) => client.written_at = Some(command.since),
            Err(cause) => self.judge_failure(caller, cause),
        }
        client.command = None;
    }

    fn choose_command(&mut self, gate: &Gate, group: Option<u16>) -> Option<Kind> {
        let routes = gate.routes();
        routes.all_groups().ok()?;
        let [slot, other] = [(); 2].map(|()| self.random.u16(..SLOTS));
        match (group, self.random.u8(..12)) {
            (Some(_), 0..3) => None,
            (Some(group), _) => {
                (slot..SLOTS).chain(0..slot).find(|&it| routes.owner(it) == Ok(group)).map(Kind::Write)
            }
            (None, 0) => Some(Kind::KeyspaceRead),
            (None, 1) => Some(Kind::Block(slot)),
            (None, 2 | 3) if self.has_cross_writes => Some(Kind::CrossWrite([slot, other])),
            (None, _) => None,
        }
    }

    fn run_command(&mut self, caller: Caller, gate: &mut Gate, command: &mut Command) -> Outcome {
        loop {
            if command.plan.is_none()
                && let Err(barrier) = self.admit(caller, gate, command)
            {
                return self.wait_at(barrier, command);
            }
            if let Some(request) = &mut command.request {
                if command.guard.is_some_and(|it| gate.must_withdraw(it))
                    && self.can_withdraw(caller, request)
                {
                    if self.setup.has(Bug::GuardIsNotReleased) && gate.routes().is_open() {
                        command.guard = None;
                    }
                    command.start_over(gate);
                    continue;
                }
                std::task::ready!(self.advance(caller, gate.routes(), request))?;
                command.request = None;
            }
            if command.guard.is_some_and(|guard| gate.must_restart(guard)) {
                command.start_over(gate);
                continue;
            }
            let plan = command.plan.as_mut().expect("it was admitted");
            let Some(&(group, effect)) = plan.last() else { return Poll::Ready(Ok(())) };
            let guard = command.guard.filter(|_| !matches!(effect, Effect::Block { .. }));
            match guard.map_or(Step::Send, |guard| gate.step(guard, group, effect != Effect::Read)) {
                Step::Send => {
                    plan.pop();
                    command.request = Some(self.new_request(group, effect));
                }
                Step::Wait(barrier) => return self.wait_at(barrier, command),
                Step::Restart => command.start_over(gate),
                Step::Refuse => return Poll::Ready(Err("its slots have moved")),
            }
        }
    }

    fn admit(&self, caller: Caller, gate: &mut Gate, command: &mut Command) -> Result<(), Barrier> {
        let routes = gate.routes().clone();
        let owner = |slot| routes.owner(slot).expect("every slot in use has an owner");
        let write = |slot| (owner(slot), Effect::Write { slot });
        command.plan = Some(match command.kind {
            Kind::Write(slot) => {
                gate.admit(&Slots::Only(vec![slot]), true, 0)?;
                vec![write(slot)]
            }
            Kind::CrossWrite(slots) => {
                command.guard = Some(gate.enter(Slots::Only(slots.into()), true, 0)?);
                slots.map(write).into()
            }
            Kind::KeyspaceRead => {
                let guard = *command.guard.insert(gate.enter(Slots::All, false, 0)?);
                if caller.is_released || self.setup.has(Bug::KeyspaceReadKeepsSlots) {
                    gate.keep_slots(guard);
                }
                self.groups().map(|group| (group, Effect::Read)).collect()
            }
            Kind::Block(slot) => {
                let guard = *command.guard.insert(gate.enter(Slots::Only(vec![slot]), true, 0)?);
                gate.block(guard);
                vec![(owner(slot), Effect::Block { slot })]
            }
        });
        Ok(())
    }

    fn wait_at(&self, barrier: Barrier, command: &Command) -> Outcome {
        barrier.time_left(command.since, self.now, HOLD_TIMEOUT)?;
        Poll::Pending
    }
}
