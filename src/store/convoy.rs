//! Requests that arrive while one is with the database travel together, in one statement and one commit.

use std::collections::VecDeque;
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::time::Duration;

use crate::base::error::{Kind, Result};
use crate::base::sync::Mutex;

const LARGEST: usize = 32;
/// Behind a convoy that takes longer than this, a request sets out by itself.
const LONGEST_WAIT_FOR_TURN: Duration = Duration::from_millis(50);

/// While one convoy waits for the disk, a second sets out as soon as `OVERLAP` requests are waiting.
pub struct Convoy<Q, A, const OVERLAP: usize = { usize::MAX }>(Mutex<Queue<Q, A>>);

struct Queue<Q, A> {
    waiting: VecDeque<Passenger<Q, A>>,
    tickets_issued: u64,
    under_way: usize,
    /// The ticket of the request that leads the next convoy, or the one under way.
    leader: Option<u64>,
}

struct Passenger<Q, A> {
    ticket: u64,
    request: Q,
    reply: Sender<Word<Q, A>>,
}

enum Word<Q, A> {
    Lead,
    Done(Result<A>),
    /// The statement was refused, perhaps for another's request.
    GoAlone(Q),
}

/// Passes the lead on, if this ticket has it, however its holder ends.
struct Turn<'a, Q, A>(&'a Mutex<Queue<Q, A>>, u64);

impl<Q, A> Drop for Turn<'_, Q, A> {
    fn drop(&mut self) {
        let mut queue = self.0.lock();
        if queue.leader == Some(self.1) {
            queue.leader =
                queue.waiting.iter().find(|next| next.reply.send(Word::Lead).is_ok()).map(|next| next.ticket);
        }
    }
}

impl<Q, A, const OVERLAP: usize> Default for Convoy<Q, A, OVERLAP> {
    fn default() -> Self {
        Convoy(Mutex::new(Queue { waiting: VecDeque::new(), tickets_issued: 0, under_way: 0, leader: None }))
    }
}

impl<Q, A, const OVERLAP: usize> Convoy<Q, A, OVERLAP> {
    /// `carry` gives one answer for each request, in order, and does all or nothing. One thread runs its `carry`
    /// for all the requests in a convoy, so every caller must pass a function that does the same.
    pub fn send(&self, request: Q, carry: impl Fn(&[Q]) -> Result<Vec<A>>) -> Result<A> {
        let no_answer = || Kind::Refused.error("database: a request got no answer");
        let (reply, words) = mpsc::channel();
        let (ticket, leads) = {
            let mut queue = self.0.lock();
            queue.tickets_issued += 1;
            let ticket = queue.tickets_issued;
            queue.waiting.push_back(Passenger { ticket, request, reply });
            if queue.under_way == 1 && queue.waiting.len() >= OVERLAP {
                queue.waiting.rotate_right(1);
                queue.leader = Some(ticket);
            }
            (ticket, *queue.leader.get_or_insert(ticket) == ticket)
        };
        let _turn = Turn(&self.0, ticket);
        let mut word = if leads { Ok(Word::Lead) } else { words.recv_timeout(LONGEST_WAIT_FOR_TURN) };
        loop {
            match word {
                Ok(Word::Lead) | Err(RecvTimeoutError::Timeout) => self.depart(ticket, &carry),
                Ok(Word::Done(answer)) => return answer,
                Ok(Word::GoAlone(request)) => return carry(&[request])?.pop().ok_or_else(no_answer),
                Err(RecvTimeoutError::Disconnected) => return Err(no_answer()),
            }
            word = words.recv().map_err(RecvTimeoutError::from);
        }
    }

    /// Takes this ticket's request and those behind it, unless another thread has taken it already.
    fn depart(&self, ticket: u64, carry: impl Fn(&[Q]) -> Result<Vec<A>>) {
        let turn = Turn(&self.0, ticket);
        let mut queue = self.0.lock();
        let Some(first) = queue.waiting.iter().position(|passenger| passenger.ticket == ticket) else {
            return drop(queue);
        };
        let end = queue.waiting.len().min(first + LARGEST);
        let (requests, replies): (Vec<_>, Vec<_>) =
            queue.waiting.drain(first..end).map(|passenger| (passenger.request, passenger.reply)).unzip();
        queue.under_way += 1;
        drop(queue);
        let words: Vec<_> = match carry(&requests) {
            Ok(answers) => answers.into_iter().map(|answer| Word::Done(Ok(answer))).collect(),
            Err(error) if error.kind == Kind::Unavailable || requests.len() == 1 => {
                requests.iter().map(|_| Word::Done(Err(error.clone()))).collect()
            }
            Err(_) => requests.into_iter().map(Word::GoAlone).collect(),
        };
        self.0.lock().under_way -= 1;
        drop(turn);
        replies.iter().zip(words).for_each(|(reply, word)| drop(reply.send(word)));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::testing::Rng;

    #[test]
    fn each_request_is_carried_once_and_gets_its_own_answer() {
        carry_many(Convoy::<_, _>::default());
        carry_many(Convoy::<_, _, 4>::default());
    }

    fn carry_many<const OVERLAP: usize>(convoy: Convoy<usize, usize, OVERLAP>) {
        let (convoy, carried) = (&convoy, Mutex::<Vec<Vec<usize>>>::default());
        let carry = |requests: &[usize]| {
            let is_slow = Rng::new(requests[0] as u64).one_in(60);
            std::thread::sleep(if is_slow { 2 * LONGEST_WAIT_FOR_TURN } else { Duration::from_micros(300) });
            if requests.iter().any(|request| request % 50 == 0) {
                return Err(Kind::Data.error("poison"));
            }
            carried.lock().push(requests.to_vec());
            Ok(requests.iter().map(|request| request * 2).collect())
        };
        std::thread::scope(|scope| {
            for first in (0..2000).step_by(50) {
                let send = |request| convoy.send(request, carry).ok();
                scope.spawn(move || {
                    (first..first + 50).for_each(|n| assert_eq!(send(n), (n != first).then_some(n * 2)))
                });
            }
        });
        assert!(carried.lock().iter().any(|requests| requests.len() > 1));
        let mut all = carried.lock().concat();
        all.sort();
        assert_eq!(all, (0..2000).filter(|n| n % 50 != 0).collect::<Vec<_>>());
        assert_eq!(convoy.0.lock().leader, None);
    }
}
