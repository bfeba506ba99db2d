//! The groups, and the requests on their way to them.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::future::poll_fn;
use std::rc::Rc;
use std::task::Poll;

use slotway_coordination::commit::{Call, Edit, Id, Record};

pub const GROUPS: u16 = 3;
/// Two on each group.
pub const SLOTS: [u16; 6] = [0, 1, 6000, 6001, 12000, 12001];

pub fn group_of(slot: u16) -> u16 {
    slot / 6000
}

/// Appends a transaction's number to a slot's list.
pub fn append(slot: u16, number: u32) -> Call {
    Call { database: 0, request: format!("{slot} {number}").into() }
}

pub fn parse(call: &Call) -> (u16, u32) {
    let (slot, number) = str::from_utf8(&call.request).unwrap().split_once(' ').unwrap();
    (slot.parse().unwrap(), number.parse().unwrap())
}

pub async fn until(mut holds: impl FnMut() -> bool) {
    poll_fn(|_| if holds() { Poll::Ready(()) } else { Poll::Pending }).await;
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Failure {
    NotRun,
    Unknown,
}

pub enum Operation {
    Run(Id, Vec<Call>, Edit),
    /// Answers with all that the group has.
    Look,
}

#[derive(Clone, Default)]
pub struct Group {
    pub lists: BTreeMap<u16, Vec<u32>>,
    /// As they are stored.
    pub records: BTreeMap<Id, Vec<u8>>,
    pub fenced: BTreeSet<String>,
}

type Answer = Result<Group, Failure>;

pub struct Request {
    pub serial: u64,
    pub proxy_id: String,
    pub thread: usize,
    pub group: u16,
    operation: Operation,
    /// `None` once its sender has been told that the outcome is unknown.
    answer: Option<Rc<RefCell<Option<Answer>>>>,
}

#[derive(Default)]
pub struct Groups {
    pub all: [Group; GROUPS as usize],
    pub on_their_way: Vec<Request>,
    pub last_serial: u64,
}

impl Request {
    pub fn give_up(&mut self) {
        self.answer.take().map(|answer| answer.replace(Some(Err(Failure::Unknown))));
    }
}

impl Groups {
    /// Sends a request now; the future only waits for the answer.
    pub fn send(
        &mut self,
        (proxy_id, thread): (&str, usize),
        group: u16,
        operation: Operation,
    ) -> impl Future<Output = Result<Group, Failure>> + use<> {
        let answer = Rc::new(RefCell::new(None));
        self.last_serial += 1;
        if self.all[usize::from(group)].fenced.contains(proxy_id) {
            answer.replace(Some(Err(Failure::NotRun)));
        } else {
            let (serial, proxy_id, answer) = (self.last_serial, proxy_id.into(), Some(answer.clone()));
            self.on_their_way.push(Request { serial, proxy_id, thread, group, operation, answer });
        }
        poll_fn(move |_| answer.take().map_or(Poll::Pending, Poll::Ready))
    }

    /// Runs a request, unless an earlier one of the same socket is still on its way.
    pub fn deliver(&mut self, index: usize, loses_reply: bool) {
        let socket = |it: &Request| (it.proxy_id.clone(), it.thread, it.group, it.answer.is_some());
        let wanted = socket(&self.on_their_way[index]);
        let first = self.on_their_way.iter().position(|it| socket(it) == wanted).unwrap();
        let mut request = self.on_their_way.remove(first);
        let group = &mut self.all[usize::from(request.group)];
        if loses_reply {
            request.give_up();
        }
        let is_look = matches!(request.operation, Operation::Look);
        if let Operation::Run(id, calls, edit) = request.operation {
            calls
                .iter()
                .map(parse)
                .for_each(|(slot, number)| group.lists.entry(slot).or_default().push(number));
            match edit {
                Edit::Keep => {}
                Edit::Store(record) => drop(group.records.insert(id, record.encode())),
                Edit::Remove => drop(group.records.remove(&id)),
            }
        }
        request
            .answer
            .map(|answer| answer.replace(Some(Ok(if is_look { group.clone() } else { Group::default() }))));
    }

    /// Whether a request is on its way that its sender has given up.
    pub fn is_lost(&self, index: usize) -> bool {
        self.on_their_way[index].answer.is_none()
    }

    pub fn close_lost_sockets(&mut self, (proxy_id, thread): (&str, usize), group: u16) {
        self.on_their_way.retain(|it| {
            it.answer.is_some() || (&*it.proxy_id, it.thread, it.group) != (proxy_id, thread, group)
        });
    }

    pub fn fence(&mut self, proxy_id: &str, group: u16) {
        self.all[usize::from(group)].fenced.insert(proxy_id.into());
        let cut = self.on_their_way.extract_if(.., |it| it.proxy_id == proxy_id && it.group == group);
        cut.for_each(|mut request| request.give_up());
    }
}

impl Group {
    pub fn record(&self, id: &Id) -> Option<Record> {
        self.records.get(id).map(|bytes| Record::decode(bytes).unwrap())
    }
}
