//! Requests that arrive while one is with the database make up the next batch: one statement and one commit.

use std::collections::VecDeque;
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::time::Duration;

use crate::base::error::{Kind, Result};
use crate::base::sync::Mutex;

const LARGEST: usize = 32;
/// Behind a batch that takes longer than this, a request starts a batch of its own.
const LONGEST_WAIT_FOR_TURN: Duration = Duration::from_millis(50);

/// While one batch waits for the disk, a second starts as soon as `OVERLAP` requests are waiting.
pub struct Batcher<Q, A, const OVERLAP: usize = { usize::MAX }>(Mutex<Queue<Q, A>>);

struct Queue<Q, A> {
    waiting: VecDeque<Waiter<Q, A>>,
    tickets_issued: u64,
    running: usize,
    /// The ticket of the request that leads the next batch, or the batch that is running.
    leader: Option<u64>,
}

struct Waiter<Q, A> {
    ticket: u64,
    request: Q,
    reply: Sender<Signal<Q, A>>,
}

enum Signal<Q, A> {
    Lead,
    Done(Result<A>),
    /// The statement was refused, perhaps for another's request.
    RunAlone(Q),
}

/// Passes the lead on, if this ticket has it, however its holder ends.
struct Turn<'a, Q, A>(&'a Mutex<Queue<Q, A>>, u64);

impl<Q, A> Drop for Turn<'_, Q, A> {
    fn drop(&mut self) {
        let mut queue = self.0.lock();
        if queue.leader == Some(self.1) {
            queue.leader =
                queue.waiting.iter().find(|next| next.reply.send(Signal::Lead).is_ok()).map(|next| next.ticket);
        }
    }
}

impl<Q, A, const OVERLAP: usize> Default for Batcher<Q, A, OVERLAP> {
    fn default() -> Self {
        Batcher(Mutex::new(Queue { waiting: VecDeque::new(), tickets_issued: 0, running: 0, leader: None }))
    }
}

impl<Q, A, const OVERLAP: usize> Batcher<Q, A, OVERLAP> {
    /// `run` gives one answer for each request, in order, and does all or nothing. One thread runs its `run`
    /// for all the requests in a batch, so every caller must pass a function that does the same.
    pub fn send(&self, request: Q, run: impl Fn(&[Q]) -> Result<Vec<A>>) -> Result<A> {
        let no_answer = || Kind::Refused.error("database: a request got no answer");
        let (reply, signals) = mpsc::channel();
        let (ticket, leads) = {
            let mut queue = self.0.lock();
            queue.tickets_issued += 1;
            let ticket = queue.tickets_issued;
            queue.waiting.push_back(Waiter { ticket, request, reply });
            if queue.running == 1 && queue.waiting.len() >= OVERLAP {
                queue.waiting.rotate_right(1);
                queue.leader = Some(ticket);
            }
            (ticket, *queue.leader.get_or_insert(ticket) == ticket)
        };
        let _turn = Turn(&self.0, ticket);
        let mut signal = if leads { Ok(Signal::Lead) } else { signals.recv_timeout(LONGEST_WAIT_FOR_TURN) };
        loop {
            match signal {
                Ok(Signal::Lead) | Err(RecvTimeoutError::Timeout) => self.run_batch(ticket, &run),
                Ok(Signal::Done(answer)) => return answer,
                Ok(Signal::RunAlone(request)) => return run(&[request])?.pop().ok_or_else(no_answer),
                Err(RecvTimeoutError::Disconnected) => return Err(no_answer()),
            }
            signal = signals.recv().map_err(RecvTimeoutError::from);
        }
    }

    /// Takes this ticket's request and those behind it, unless another thread has taken it already.
    fn run_batch(&self, ticket: u64, run: impl Fn(&[Q]) -> Result<Vec<A>>) {
        let turn = Turn(&self.0, ticket);
        let mut queue = self.0.lock();
        let Some(first) = queue.waiting.iter().position(|waiter| waiter.ticket == ticket) else {
            return drop(queue);
        };
        let end = queue.waiting.len().min(first + LARGEST);
        let (requests, replies): (Vec<_>, Vec<_>) =
            queue.waiting.drain(first..end).map(|waiter| (waiter.request, waiter.reply)).unzip();
        queue.running += 1;
        drop(queue);
        let signals: Vec<_> = match run(&requests) {
            Ok(answers) => answers.into_iter().map(|answer| Signal::Done(Ok(answer))).collect(),
            Err(error) if error.kind == Kind::Unavailable || requests.len() == 1 => {
                requests.iter().map(|_| Signal::Done(Err(error.clone()))).collect()
            }
            Err(_) => requests.into_iter().map(Signal::RunAlone).collect(),
        };
        self.0.lock().running -= 1;
        drop(turn);
        replies.iter().zip(signals).for_each(|(reply, signal)| drop(reply.send(signal)));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::testing::Rng;

    #[test]
    fn each_request_is_run_once_and_gets_its_own_answer() {
        run_many(Batcher::<_, _>::default());
        run_many(Batcher::<_, _, 4>::default());
    }

    fn run_many<const OVERLAP: usize>(batcher: Batcher<usize, usize, OVERLAP>) {
        let batcher = &batcher;
        let ran = Mutex::<Vec<Vec<usize>>>::default();
        let run = |requests: &[usize]| {
            let is_slow = Rng::new(requests[0] as u64).one_in(60);
            std::thread::sleep(if is_slow { 2 * LONGEST_WAIT_FOR_TURN } else { Duration::from_micros(300) });
            if requests.iter().any(|request| request % 50 == 0) {
                return Err(Kind::Data.error("poison"));
            }
            ran.lock().push(requests.to_vec());
            Ok(requests.iter().map(|request| request * 2).collect())
        };
        std::thread::scope(|scope| {
            for first in (0..2000).step_by(50) {
                let send = |request| batcher.send(request, run).ok();
                scope.spawn(move || {
                    (first..first + 50).for_each(|n| assert_eq!(send(n), (n != first).then_some(n * 2)))
                });
            }
        });
        assert!(ran.lock().iter().any(|requests| requests.len() > 1));
        let mut all = ran.lock().concat();
        all.sort();
        assert_eq!(all, (0..2000).filter(|n| n % 50 != 0).collect::<Vec<_>>());
        assert_eq!(batcher.0.lock().leader, None);
    }
}
