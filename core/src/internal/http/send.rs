//! Sends a request, with a deadline and retries.

use std::time::{Duration, Instant};

use super::reply::Reply;
use super::request::Request;
use super::transport::{self, Failure};
use crate::error::unusable;
use crate::{Context, Error, ErrorKind, Result, vars};

const TOTAL_TIME: Duration = Duration::from_secs(30);
const FIRST_PAUSE: Duration = Duration::from_millis(200);

/// Sends `request`. A redirect, or a transient failure that outlasts the retries, is an error. Any
/// other status is returned as a [`Reply`].
pub fn send(cx: &Context, request: &Request) -> Result<Reply> {
    send_fresh(cx, || Ok(request.clone()))
}

/// Like [`send`], but builds the request anew for each attempt, for credentials that work once.
pub fn send_fresh(cx: &Context, mut build: impl FnMut() -> Result<Request>) -> Result<Reply> {
    let total = cx.budget(cx.seconds(vars::HTTP_TIMEOUT, TOTAL_TIME)?);
    let started = Instant::now();
    let left = || total.saturating_sub(started.elapsed());
    let mut attempt = 1;
    loop {
        let request = build()?;
        let place = request.place();
        request.check_encrypted(cx)?;
        // One attempt may use half of the total time, which leaves room for another.
        let limit = if request.attempts == 1 || request.full_timeout_per_attempt {
            left()
        } else {
            left().min(total / 2)
        };
        let (problem, asked_pause) = match transport::exchange(cx, &request, limit) {
            Ok(reply) if (300..400).contains(&reply.status()) => {
                return Err(unusable(format!(
                    "{place} answered {} (a redirect, which is never followed)",
                    reply.status()
                )));
            }
            Ok(reply) if !reply.is_transient() => {
                cx.debug(format_args!(
                    "{} {place}: {}",
                    request.method,
                    reply.status()
                ));
                return Ok(reply);
            }
            Ok(reply) => (
                format!("answered {}", reply.refusal()),
                reply.retry_after(cx.now()),
            ),
            Err(Failure::Transient(problem)) => (problem, None),
            Err(Failure::Final(error)) => return Err(error),
        };
        cx.debug(format_args!("{} {place}: {problem}", request.method));

        let backoff = FIRST_PAUSE * (1 << (attempt - 1).min(3));
        let pause = asked_pause.unwrap_or_default().max(jittered(backoff));
        if attempt >= request.attempts || pause >= left() {
            let next_step = match asked_pause {
                Some(pause) if !pause.is_zero() => format!("try again in {} s", pause.as_secs()),
                _ => "check the address, the network and any proxy, then try again".to_owned(),
            };
            let cause = format!("{place} {problem}");
            return Err(Error::new(ErrorKind::Unavailable, cause, next_step));
        }
        std::thread::sleep(pause);
        attempt += 1;
    }
}

/// Makes one attempt, and returns any reply that arrives within `limit`, whatever its status.
pub fn probe(cx: &Context, request: &Request, limit: Duration) -> Option<Reply> {
    transport::exchange(cx, request, cx.budget(limit)).ok()
}

fn jittered(pause: Duration) -> Duration {
    pause.mul_f64(0.5 + fastrand::f64() / 2.0)
}
