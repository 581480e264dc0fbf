//! Running the core on worker threads while R's own thread answers it.
//!
//! R's thread polls for interrupts, shows progress and calls the user's model function. All three
//! are R closures, so nothing here unwinds through R or touches it from another thread.

use crate::input::Fields;
use extendr_api::prelude::*;
use latentfim_core::dynamics::ModelFunction;
use latentfim_core::linalg::Matrix;
use latentfim_core::runtime::Monitor;
use latentfim_core::{Error, Result};
use rayon::{ThreadBuilder, ThreadPool, ThreadPoolBuilder};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::mpsc::{Receiver, RecvTimeoutError, Sender, TryRecvError, channel};
use std::time::{Duration, Instant};
use std::{io, thread};

const POLL_INTERVAL: Duration = Duration::from_millis(100);

/// The fewest rows of parameters that a call to the user's function is cut down to.
const FEWEST_ROWS: usize = 4;

/// How long [`receive`] spins before it blocks.
const AWAKE: Duration = Duration::from_micros(500);

/// Differentiation recurses as deep as the longest formula allowed. Only touched pages are used.
const STACK_SIZE: usize = 64 << 20;

struct Request {
    parameters: Matrix,
    owners: Vec<usize>,
    records: Vec<usize>,
    reply: Sender<Option<Vec<f64>>>,
}

/// The worker's handle on the user's function. Dropping it tells R's thread that the work is over.
struct UserFunctionHandle<'a> {
    requests: Sender<Request>,
    monitor: &'a Monitor,
    /// The rows of parameters that the function evaluates in about [`POLL_INTERVAL`].
    rows_per_call: AtomicUsize,
}

impl UserFunctionHandle<'_> {
    fn call(&self, parameters: Matrix, owners: Vec<usize>, records: Vec<usize>) -> Result<Vec<f64>> {
        let (reply, answer) = channel();
        self.requests.send(Request { parameters, owners, records, reply }).map_err(|_| Error::External)?;
        receive(&answer, Duration::MAX).ok().flatten().ok_or(Error::External)
    }
}

impl ModelFunction for UserFunctionHandle<'_> {
    /// A call to R cannot be broken off, so under a time limit a slow function gets several short ones.
    fn evaluate(&self, parameters: Matrix, owners: Vec<usize>, records: Vec<usize>) -> Result<Vec<f64>> {
        if !self.monitor.has_time_limit() {
            return self.call(parameters, owners, records);
        }
        let (mut values, mut first) = (Vec::new(), 0);
        while first < parameters.rows() {
            self.monitor.check()?;
            let rows = self.rows_per_call.load(Ordering::Relaxed).min(parameters.rows() - first);
            let [from, to] = [first, first + rows].map(|row| owners.partition_point(|&owner| owner < row));
            let part = Matrix::from_fn(rows, parameters.columns(), |row, j| parameters[(first + row, j)]);
            let its_owners = owners[from..to].iter().map(|owner| owner - first).collect();
            let began = Instant::now();
            values.extend(self.call(part, its_owners, records[from..to].to_vec())?);
            let affordable = rows as f64 * POLL_INTERVAL.div_duration_f64(began.elapsed());
            self.rows_per_call.store((affordable as usize).max(FEWEST_ROWS), Ordering::Relaxed);
            first += rows;
        }
        Ok(values)
    }
}

/// Stays awake for a moment before it blocks: waking a thread takes longer than most calls to R.
fn receive<T>(messages: &Receiver<T>, timeout: Duration) -> std::result::Result<T, RecvTimeoutError> {
    let started = Instant::now();
    while started.elapsed() < AWAKE {
        match messages.try_recv() {
            Err(TryRecvError::Empty) => thread::yield_now(),
            other => return other.map_err(|_| RecvTimeoutError::Disconnected),
        }
    }
    messages.recv_timeout(timeout)
}

/// Runs `work` on a new pool of threads: a global pool would hang in a forked child.
pub fn run<T: Send>(
    session: &List,
    work: impl FnOnce(&Monitor, Option<&dyn ModelFunction>) -> Result<T> + Send,
) -> Result<T> {
    let session = Fields::new(session);
    let (poll, function) = (session.get("poll")?, session.optional("evaluate"));
    let monitor =
        &session.maybe("time_limit", Fields::number)?.map_or_else(Monitor::default, Monitor::with_time_limit);
    let has_function = function.is_some();
    let (sender, requests) = channel();
    let mut outcome = Err(Error::Interrupted);
    let started = with_pool(session.count("threads")?, |pool, start_others| {
        pool.in_place_scope(|scope| {
            scope.spawn(|_| {
                let caller =
                    UserFunctionHandle { requests: sender, monitor, rows_per_call: FEWEST_ROWS.into() };
                let external = has_function.then_some(&caller as &dyn ModelFunction);
                outcome = catch_unwind(AssertUnwindSafe(|| work(monitor, external)))
                    .unwrap_or_else(|panic| Err(internal(&*panic)));
            });
            let started = start_others().inspect_err(|_| monitor.cancel());
            serve(&requests, monitor, poll, function);
            started
        })
    });
    started.map_err(|error| Error::Numerical(format!("The threads could not be started: {error}.")))?;
    if monitor.is_cancelled() { Err(Error::Interrupted) } else { outcome }
}

/// Gives `body` a pool with one thread running, and a function that starts the others. Each takes a tenth of a
/// millisecond to start, which the work need not wait for.
fn with_pool(
    threads: usize,
    body: impl FnOnce(&ThreadPool, &mut dyn FnMut() -> io::Result<()>) -> io::Result<()>,
) -> io::Result<()> {
    let mut workers = Vec::new();
    let hold = |worker| {
        workers.push(worker);
        Ok(())
    };
    let pool = ThreadPoolBuilder::new()
        .num_threads(threads)
        .spawn_handler(hold)
        .build()
        .map_err(io::Error::other)?;
    thread::scope(|scope| {
        // Dropping the pool ends its threads, which this scope waits for.
        let (pool, mut workers) = (pool, workers.into_iter());
        let start = |worker: ThreadBuilder| {
            thread::Builder::new().stack_size(STACK_SIZE).spawn_scoped(scope, || worker.run()).map(drop)
        };
        workers.next().map_or(Ok(()), start)?;
        body(&pool, &mut || workers.try_for_each(start))
    })
}

fn internal(panic: &(dyn std::any::Any + Send)) -> Error {
    let text = panic.downcast_ref::<&str>().copied().or(panic.downcast_ref::<String>().map(String::as_str));
    Error::Numerical(format!(
        "An internal check failed; please report this: {}.",
        text.unwrap_or("no message")
    ))
}

fn serve(requests: &Receiver<Request>, monitor: &Monitor, poll: &Robj, function: Option<&Robj>) {
    let mut last_poll = Instant::now();
    loop {
        let request = match function {
            Some(_) => receive(requests, POLL_INTERVAL),
            None => requests.recv_timeout(POLL_INTERVAL),
        };
        match request {
            Ok(request) => _ = request.reply.send(function.and_then(|function| answer(function, &request))),
            Err(RecvTimeoutError::Timeout) => {}
            Err(RecvTimeoutError::Disconnected) => return,
        }
        if last_poll.elapsed() >= POLL_INTERVAL && !monitor.is_cancelled() {
            last_poll = Instant::now();
            let progress = monitor.progress();
            let reply = poll.call(pairlist!(
                progress.stage,
                progress.done as f64,
                progress.total as f64,
                progress.error.unwrap_or(f64::NAN)
            ));
            if !reply.is_ok_and(|carry_on| carry_on.as_bool() == Some(true)) {
                monitor.cancel();
            }
        }
    }
}

fn answer(function: &Robj, request: &Request) -> Option<Vec<f64>> {
    let from_one = |indices: &[usize]| indices.iter().map(|&index| index as i32 + 1).collect_robj();
    let parameters = crate::output::matrix(&request.parameters);
    function
        .call(pairlist!(parameters, from_one(&request.owners), from_one(&request.records)))
        .ok()?
        .as_real_vector()
}
