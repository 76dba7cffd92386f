//! Replies that the tests' real servers can't be made to give.

use std::cell::RefCell;
use std::future::{Ready, ready};
use std::pin::pin;
use std::task::{Context, Poll, Waker};

use super::*;
use crate::request::{Key, Outcome, Request, Restore};
use crate::resp::replies::reply;

/// A server that gives these replies in turn, and notes each request's command.
struct Script {
    replies: RefCell<std::vec::IntoIter<&'static str>>,
    asked: RefCell<Vec<&'static str>>,
}

impl Script {
    fn new(replies: Vec<&'static str>) -> Script {
        Script { replies: RefCell::new(replies.into_iter()), asked: RefCell::default() }
    }

    fn call(&self, request: &Request) -> Ready<Outcome> {
        self.asked.borrow_mut().push(request.command().name);
        ready(Ok(reply(self.replies.borrow_mut().next().unwrap().into())))
    }
}

fn finished<T>(work: impl Future<Output = T>) -> T {
    let Poll::Ready(result) = pin!(work).poll(&mut Context::from_waker(Waker::noop())) else {
        panic!("every reply is ready");
    };
    result
}

fn read(replies: Vec<&'static str>) -> Result<Option<Contents>, Failure> {
    let script = Script::new(replies);
    finished(Contents::read(&Key::new(Redis, 0, b"k"), |request| script.call(&request)))
}

#[test]
fn a_type_of_a_module_is_named_and_not_copied() {
    let failure = read(vec!["+ReJSON-RL\r\n"]).unwrap_err();
    assert_eq!(failure.text(), "ERR only a dump can copy a key of the type ReJSON-RL");
}

#[test]
fn a_key_that_goes_while_it_is_read_is_absent() {
    for replies in [
        vec!["+string\r\n", "$-1\r\n", ":-1\r\n"],
        vec!["+list\r\n", ":1\r\n", "*0\r\n", ":-1\r\n"],
        vec!["+set\r\n", ":1\r\n", "*1\r\n$1\r\nm\r\n", ":-2\r\n"],
        vec!["+stream\r\n", ":1\r\n", "-ERR no such key\r\n", ":-2\r\n"],
    ] {
        assert!(read(replies).unwrap().is_none());
    }
}

#[test]
fn a_field_that_expires_while_it_is_read_is_left_out() {
    let pairs = "*4\r\n$4\r\ngone\r\n$1\r\n1\r\n$1\r\nf\r\n$1\r\n2\r\n";
    let replies = vec!["+hash\r\n", ":2\r\n", pairs, "*2\r\n:-2\r\n:-1\r\n", ":-1\r\n"];
    assert_eq!(read(replies).unwrap().unwrap().size(), "f2".len());
}

#[test]
fn a_reply_of_another_form_is_a_failure() {
    for replies in [
        vec![":1\r\n"],
        vec!["+list\r\n", "+OK\r\n"],
        vec!["+list\r\n", ":1\r\n", "+OK\r\n", ":-1\r\n"],
        vec!["+stream\r\n", ":1\r\n", "*0\r\n", ":-1\r\n"],
    ] {
        assert!(read(replies).unwrap_err().text().contains("doesn't know"));
    }
}

#[test]
fn a_structure_that_was_built_in_part_is_deleted() {
    let body = Body::Structure(vec![Step::new("SADD", ["m".into()])]);
    let contents = Contents { body, expiry: Expiry::Never };
    let script = Script::new(vec!["*4\r\n:0\r\n-ERR no\r\n+OK\r\n:0\r\n", ":1\r\n"]);
    let key = Key::new(Redis, 0, b"k");
    let stored = finished(contents.store(&key, Restore::Overwrite, |it| script.call(&it)));
    assert!(stored.unwrap_err().text().ends_with("-ERR no"));
    assert_eq!(*script.asked.borrow(), ["exec", "del"]);
}
