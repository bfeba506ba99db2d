//! Which tenant a client counts toward.

use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;

use slotway_topology::api::Usage;
use slotway_topology::policy::Policy;

use super::{Account, Client, Clients, Limit, Tenant};
use crate::base::fault::Fault;
use crate::base::memory::SMALL_CLIENT_BYTES;
use crate::process::Mailboxes;

/// Refusing requests stops neither messages nor replies that are on their way. So at this many times a user's limit on
/// memory, a connection that holds much is closed.
const CLOSING_FACTOR: u64 = 2;

impl Client {
    #[inline]
    pub fn tenant(&self) -> Option<Rc<Tenant>> {
        self.seat.borrow().as_ref().map(|seat| seat.tenant.clone())
    }

    /// Makes it a connection of this user. Unless it `is_exempt`, that fails at the user's limit and changes nothing.
    pub fn take_seat(&self, account: &Account, is_exempt: bool) -> Result<(), Fault> {
        // The proxy's own work has the id 0.
        if self.id == 0 || self.is_closed() {
            return Ok(());
        }
        let tenant = self.clients.tenant(&account.user.name);
        if self.tenant().is_none_or(|own| !Rc::ptr_eq(&own, &tenant)) {
            self.seat.replace(Some(tenant.seat(is_exempt)?));
            self.replies.borrow_mut().user = Some(tenant.series.clone());
        }
        Ok(())
    }

    pub fn leave_seat(&self) {
        self.seat.take();
        self.replies.borrow_mut().user = None;
    }

    /// Brings its part of its tenant's memory up to date.
    #[inline]
    pub fn charge_tenant(&self) {
        let bytes = Some(self.held_bytes()).filter(|bytes| *bytes >= SMALL_CLIENT_BYTES);
        let is_over = self.seat.borrow().as_ref().is_some_and(|seat| {
            seat.hold(bytes.unwrap_or(0));
            bytes.is_some() && seat.tenant.exceeds_memory(CLOSING_FACTOR)
        });
        if is_over {
            self.evict(Limit::User);
        }
    }
}

impl Clients {
    fn tenant(&self, user: &[u8]) -> Rc<Tenant> {
        let new = || Tenant::new(&self.thread.process, user, &self.policy.borrow());
        self.tenants.borrow_mut().entry_ref(user).or_insert_with(new).clone()
    }

    /// Gives the tenants their new limits, and forgets those whose user is gone.
    pub fn follow_policy(&self, policy: &Arc<Policy>) {
        self.tenants.borrow_mut().retain(|name, _| self.accounts().get(name).is_some());
        if Arc::ptr_eq(&self.policy.replace(policy.clone()), policy) {
            return;
        }
        for tenant in self.tenants.borrow().values().filter(|tenant| tenant.follow(policy)) {
            self.release(|client, _| client.tenant().is_some_and(|own| Rc::ptr_eq(&own, tenant)));
        }
    }

    /// What all threads have counted, by the user's name.
    pub async fn usage(threads: &Mailboxes<Self>) -> BTreeMap<String, Usage> {
        let own = |clients: &Rc<Self>| {
            Vec::from_iter(clients.tenants.borrow().values().map(|it| (it.name.clone(), it.usage())))
        };
        let mut all = BTreeMap::<_, Usage>::new();
        threads
            .ask_all(own)
            .await
            .into_iter()
            .flatten()
            .for_each(|(name, usage)| all.entry(name).or_default().add(&usage));
        all
    }
}
