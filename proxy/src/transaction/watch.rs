//! WATCH, which lives on one backend connection and so needs a lane to itself.

use slotway_protocol::{Protocol, Request};

use super::plan::Part;
use crate::backend::{Borrowed, Effect};
use crate::client::Session;
use crate::fault::{Fault, Outcome, checked, ok, request};
use crate::placement::{Located, one_slot};
use crate::routes::Routes;

pub struct Watch {
    /// The first watched key and its slot, which all the transaction's keys must share.
    pub(super) anchor: (Vec<u8>, u16),
    /// What the lane was dialled with.
    pub(super) database: u8,
    protocol: Protocol,
    tracked: bool,
    lane: Borrowed,
    /// The lane's losses before the first WATCH was sent.
    losses: u64,
    /// Whether the connection is known to watch nothing, so that another client may have it.
    clean: bool,
}

pub async fn watch(session: &mut Session, request: Request<'_>) -> Outcome {
    if session.transaction.is_some() {
        return Err(Fault::new("ERR WATCH inside MULTI is not allowed"));
    }
    let database = session.spec.database;
    let routes = session.lease(Effect::Read, |routes| vec![routes.slot(database, request.arg(1))]).await?;
    let earlier = session.watch.as_ref().map(|watch| Located { key: &watch.anchor.0, slot: watch.anchor.1 });
    let keys = request.args().skip(1).map(|key| Located { key, slot: routes.slot(database, key) });
    let first = one_slot(earlier.into_iter().chain(keys))?.expect("WATCH has a key");
    let (anchor, group) = ((first.key.to_vec(), first.slot), routes.owner(first.slot)?);

    let earlier = session.watch.take();
    let had_keys = earlier.is_some();
    let watch = earlier.unwrap_or_else(|| {
        let (lane, protocol, tracked) =
            (session.borrow_lane(group), session.protocol(), session.tracking.is_some());
        Box::new(Watch { anchor, database, protocol, tracked, losses: lane.losses(), lane, clean: false })
    });
    let outcome = watch.add(request, database).await;
    if outcome.is_err() {
        // The connection may be in another database by now. EXEC will find it gone.
        watch.lane.abort();
    }
    if outcome.is_ok() || had_keys {
        session.client.profile.borrow_mut().watched_keys += request.len() - 1;
        session.watch = Some(watch);
    }
    outcome
}

pub async fn unwatch(session: &mut Session) -> Outcome {
    session.client.profile.borrow_mut().watched_keys = 0;
    if let Some(watch) = session.watch.take() {
        watch.release().await;
    }
    ok()
}

impl Watch {
    pub(super) fn group(&self) -> u16 {
        self.lane.group
    }

    async fn add(&self, request: Request<'_>, database: u8) -> Outcome {
        if database == self.database {
            return checked(self.lane.call(request.bytes(), Effect::Read).await?);
        }
        let [there, back] =
            [database, self.database].map(|database| request!("SELECT", database.to_string()));
        checked(self.lane.call_several(&[&there, request.bytes(), &back], 2, Effect::Read).await?)
    }

    /// Whether the server that owns the keys now has been watching them all along, on a connection that
    /// still suits the client.
    pub(super) fn still_guards(&self, session: &Session, routes: &Routes) -> bool {
        self.is_intact()
            && routes.owner(self.anchor.1).is_ok_and(|owner| owner == self.group())
            && (self.protocol, self.tracked) == (session.protocol(), session.tracking.is_some())
    }

    fn is_intact(&self) -> bool {
        self.lane.losses() == self.losses && self.lane.is_established()
    }

    /// Must follow [`Self::still_guards`] with no await between.
    pub(super) async fn exec(mut self: Box<Self>, session: &Session, part: &Part) -> Outcome {
        self.lane.pinned.set(true);
        let outcome = session.call_on(&self.lane, &part.bytes, part.skipped, part.effect).await;
        self.clean = outcome.is_ok();
        outcome
    }

    pub(super) async fn release(mut self: Box<Self>) {
        if self.is_intact() {
            self.lane.pinned.set(true);
            self.clean = self.lane.call(&request!("UNWATCH"), Effect::Read).await.and_then(checked).is_ok();
        }
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        if !self.clean {
            self.lane.abort();
        }
    }
}
