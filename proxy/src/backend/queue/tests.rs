use futures_util::FutureExt;

use super::*;
use crate::base::fault::MULTI;

/// Seals what is queued, and has the socket take `count` bytes.
fn write(queue: &mut Queue, count: usize) {
    queue.seal(0, || unreachable!("no WAIT is needed"));
    queue.mark_written(count);
}

fn queue_of(requests: &[(&str, Effect)], written: usize) -> Queue {
    let mut queue = Queue::default();
    for (bytes, effect) in requests {
        queue.push(&[bytes.as_bytes()], Waiter::new(ReplyTarget::Nobody, *effect, 0));
    }
    write(&mut queue, written);
    queue
}

fn losses(stranded: &Stranded) -> Vec<Loss> {
    stranded.lost.iter().map(|(_, loss)| *loss).collect()
}

#[test]
fn only_writes_that_were_sent_whole_are_in_doubt() {
    let requests =
        [("w1", Effect::Write), ("r1", Effect::Read), ("w2", Effect::Write), ("w3", Effect::Script)];
    let stranded = queue_of(&requests, 5).strand(Blame::Nobody);
    assert_eq!(stranded.resendable.requests.as_slice(), b"r1w2w3");
    assert_eq!(losses(&stranded), [Loss::MayHaveRun]);
    assert_eq!(queue_of(&requests, 6).strand(Blame::Server).resendable.requests.as_slice(), b"w1r1w3");
}

#[test]
fn a_read_that_may_be_the_cause_is_not_sent_again() {
    let requests = [("r1", Effect::Read), ("s1", Effect::SlowRead), ("s2", Effect::SlowRead)];
    for (blame, kept) in [(Blame::Nobody, "r1s1s2"), (Blame::SlowReads, "r1s2"), (Blame::AllReads, "s2")] {
        let stranded = queue_of(&requests, 4).strand(blame);
        assert_eq!(stranded.resendable.requests.as_slice(), kept.as_bytes());
        assert_eq!(losses(&stranded), vec![Loss::MayBeTheCause; 3 - kept.len() / 2]);
    }
}

#[test]
fn no_request_is_sent_again_for_ever() {
    for request in [("r", Effect::Read), ("too long", Effect::Write)] {
        let mut queue = queue_of(&[request], 1);
        for _ in 0..MAX_RESENDS {
            queue = queue.strand(Blame::Nobody).resendable;
            write(&mut queue, 1);
        }
        assert_eq!(losses(&queue.strand(Blame::Nobody)), [Loss::MayBeTheCause]);
    }
}

#[test]
fn a_reply_to_nothing_is_not_delivered() {
    assert!(matches!(queue_of(&[], 0).answer(b"+OK\r\n"), Answered::Unasked));
    assert!(matches!(queue_of(&[("unsent", Effect::Read)], 3).answer(b"+OK\r\n"), Answered::Unasked));
}

#[test]
fn behind_a_script_only_what_can_change_nothing_is_told_busy() {
    let (mut queue, mut replies) = (Queue::default(), Vec::new());
    let mut push = |queue: &mut Queue, pieces: &[&[u8]], effect| {
        let (target, reply) = ReplyTarget::call(None);
        queue.push(pieces, Waiter::new(target, effect, pieces.len() as u32 - 1));
        replies.push(reply);
    };
    for (bytes, effect) in [(b"e1", Effect::Script), (b"r1", Effect::Read), (b"w1", Effect::Write)] {
        push(&mut queue, &[bytes], effect);
    }
    write(&mut queue, 6);
    push(&mut queue, &[b"w2"], Effect::Write);
    push(&mut queue, &[MULTI, b"w3", EXEC], Effect::Write);
    let chosen = queue.refusable();
    push(&mut queue, &[b"w4"], Effect::Write);
    queue.refuse(&chosen, &Fault::new("BUSY"));
    assert_eq!(queue.requests.as_slice(), b"e1r1w1w4");
    let answers: Vec<_> = replies.into_iter().map(|reply| reply.now_or_never().map(Result::unwrap)).collect();
    let (busy, abort) = (&b"-BUSY\r\n"[..], &b"-EXECABORT Transaction discarded because of: BUSY\r\n"[..]);
    assert!(answers.iter().map(Option::as_deref).eq([None, Some(busy), None, Some(busy), Some(abort), None]));
}
