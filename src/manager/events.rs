//! The events that the policy has not been given yet.

use std::cell::RefCell;
use std::rc::Rc;

use super::policy::Event;

/// Clones share one queue, so the events of all the manager's parts stay in order.
#[derive(Clone, Debug, Default)]
pub(super) struct Events(Rc<RefCell<Vec<Event>>>);

impl Events {
    pub(super) fn push(&self, event: Event) {
        self.0.borrow_mut().push(event);
    }

    pub(super) fn extend(&self, events: impl IntoIterator<Item = Event>) {
        events.into_iter().for_each(|event| self.push(event));
    }

    pub(super) fn take(&self) -> Vec<Event> {
        self.0.take()
    }
}
