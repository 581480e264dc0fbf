# The maximiser's log, as a fit keeps it.
#
# One seed gives an `identical()` fit, so a fit cannot hold timings. The R session keeps those of
# its latest fits instead, each beside the rest of its log.

timed_fits <- 100

#' The core's log without its timings, which the session keeps
#' @param log NULL, or a list: the core's.
#' @param terms Character: all the parameters.
#' @return List of columns. A reason that is about a parameter begins with its name.
#' @noRd
keep_log <- function(log, terms) {
  if (!length(log$stage)) {
    return(NULL)
  }
  about <- which(!is.na(log$parameter))
  log$reason[about] <- paste0("`", terms[log$parameter[about]], "` ", log$reason[about])
  kept <- log[c("stage", "action", "reason", "logLik", "evaluations")]
  timings <- c(list(list(log = kept, seconds = log$seconds)), cache$timings)
  cache$timings <- timings[seq_len(min(length(timings), timed_fits))]
  kept
}

#' The timings of a fit's log, or NA if this session does not have them
#' @param log List from `keep_log()`.
#' @noRd
log_seconds <- function(log) {
  timed <- Find(function(timed) identical(timed$log, log), cache$timings)
  timed$seconds %||% rep(NA_real_, length(log$stage))
}
