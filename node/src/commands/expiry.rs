//! Commands that set and read deadlines.

use super::prelude::*;

pub(super) fn handler(id: CommandId) -> Option<Handler> {
    Some(match id {
        CommandId::Expire | CommandId::Pexpire | CommandId::Expireat | CommandId::Pexpireat => expire,
        CommandId::Ttl | CommandId::Pttl | CommandId::Expiretime | CommandId::Pexpiretime => time_to_live,
        CommandId::Persist => persist,
        _ => return None,
    })
}

/// The milliseconds in the command's unit, and the time that it counts from.
fn scale(context: &Context) -> (i64, i64) {
    match context.command().id {
        CommandId::Expire | CommandId::Ttl => (1000, context.now_ms()),
        CommandId::Pexpire | CommandId::Pttl => (1, context.now_ms()),
        CommandId::Expireat | CommandId::Expiretime => (1000, 0),
        _ => (1, 0),
    }
}

#[derive(Default)]
struct Conditions {
    has_none: bool,
    has_one: bool,
    is_later: bool,
    is_earlier: bool,
}

impl Conditions {
    fn parse(request: Request) -> Outcome<Self> {
        let mut conditions = Self::default();
        for option in request.args().skip(3) {
            *match &*option.to_ascii_lowercase() {
                b"nx" => &mut conditions.has_none,
                b"xx" => &mut conditions.has_one,
                b"gt" => &mut conditions.is_later,
                b"lt" => &mut conditions.is_earlier,
                _ => return Err(Error::quoting("ERR Unsupported option ", option, "")),
            } = true;
        }
        if conditions.has_none && (conditions.has_one || conditions.is_later || conditions.is_earlier) {
            return Err(Error::fixed("ERR NX and XX, GT or LT options at the same time are not compatible"));
        }
        if conditions.is_later && conditions.is_earlier {
            return Err(Error::fixed("ERR GT and LT options at the same time are not compatible"));
        }
        Ok(conditions)
    }

    /// No deadline counts as the latest of all.
    fn allow(&self, current_ms: Option<i64>, new_ms: i64) -> bool {
        match current_ms {
            None => !self.has_one && !self.is_later,
            Some(current_ms) => {
                !self.has_none
                    && (!self.is_later || new_ms > current_ms)
                    && (!self.is_earlier || new_ms < current_ms)
            }
        }
    }
}

fn expire(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    let (key, conditions, (unit_ms, origin_ms)) =
        (request.arg(1), Conditions::parse(request)?, scale(context));
    let deadline_ms =
        parse::integer(request.arg(2))?.checked_mul(unit_ms).and_then(|ms| ms.checked_add(origin_ms));
    let deadline_ms = deadline_ms.ok_or_else(|| Error::invalid_expire_time(context.command().name))?;
    let applies = context.exists(key)
        && (request.len() == 3 || conditions.allow(context.deadline_ms(key), deadline_ms));
    if applies && context.has_passed(deadline_ms) {
        context.delete_as_expired(key);
    } else if applies {
        // Snapshots use -1 to mean no deadline.
        let deadline_ms = deadline_ms.max(0);
        context.set_deadline(key, Some(deadline_ms));
        context.changed(key, Events::GENERIC, "expire");
        context.propagate(&[b"PEXPIREAT", key, itoa::Buffer::new().format(deadline_ms).as_bytes()]);
    }
    reply.flag(applies);
    Ok(())
}

fn time_to_live(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    let (unit_ms, origin_ms) = scale(context);
    let slot = context.inspect(request.arg(1)).map(|entry| entry.deadline);
    reply.integer(match slot.map(|slot| context.database().deadlines.get(slot)) {
        None => -2,
        Some(None) => -1,
        Some(Some(deadline_ms)) => {
            deadline_ms.saturating_sub(origin_ms).max(0).saturating_add(unit_ms / 2) / unit_ms
        }
    });
    Ok(())
}

fn persist(context: &mut Context, request: Request, reply: &mut Reply) -> Outcome {
    let key = request.arg(1);
    let had_deadline = context.exists(key) && context.set_deadline(key, None);
    if had_deadline {
        context.changed(key, Events::GENERIC, "persist");
    }
    reply.flag(had_deadline);
    Ok(())
}
