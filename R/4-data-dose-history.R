# The history of the doses, for rxode2's `tad()`, `podo()` and the like. Each leaf in
# `history_terms` becomes an expression of the time and of columns that describe the latest doses.

# Stands for an infinite time, in columns that must be finite.
never <- 1e200

#' A function that adds a leaf of the doses' history to a graph
#' @inheritParams copy_terms
#' @param problem List from `bind_data()`.
#' @param lags Integer terms, named by state.
#' @param column Function that adds a value per record as a column.
#' @return Function of the leaf's kind and its state.
#' @noRd
history_writer <- function(graph, problem, lags, column) {
  events <- problem$records$events
  written <- list()
  of_state <- function(state) {
    key <- as.character(state)
    lag <- if (key %in% names(lags)) lags[[key]]
    written[[key]] <<- written[[key]] %||% compartment_history(graph, problem, state, lag, column)
    written[[key]]
  }
  function(kind, state) {
    check_history(problem, kind)
    dosed <- unique(events$compartment[events$amount > 0])
    states <- if (state == 0 && length(dosed)) dosed else max(state, 1)
    whole <- Reduce(function(a, b) joined_history(graph, a, b), lapply(states, of_state))
    result <- switch(
      kind,
      tlast = quote(ifelse(tlast > -none, tlast, NaN) + doubt),
      podo = quote(ifelse(tlast > -none, podo, NaN) + doubt),
      tfirst = quote(ifelse(now >= tfirst, tfirst, NaN)),
      dosenum = quote(dosenum + doubt)
    )
    write_terms(graph, result, whole)
  }
}

#' Stop if the data leave a leaf of the history without a clear meaning
#' @param problem List from `bind_data()`.
#' @param kind String.
#' @noRd
check_history <- function(problem, kind) {
  events <- problem$records$events
  refuse <- function(is_wrong, text) {
    refuse_rows(problem$sheet, problem$records$row[is_wrong], "unsupported", text)
  }
  refuse(events$steady_state == 2, "`tad()` and its kin do not go with `SS` 2, which is")
  refuse(
    restarts_clock(problem$records) & kind %in% c("tfirst", "dosenum"),
    "`tafd()`, `tfirst()` and `dosenum()` need a clock that runs on, but it restarts"
  )
}

#' Add an expression of `values`, the current time `now`, and `none`, a threshold for `never`
#' @inheritParams copy_terms
#' @param expr Language object.
#' @param values Named list of terms.
#' @noRd
write_terms <- function(graph, expr, values) {
  values[c("now", "none")] <- list(add_term(graph, "time"), known(never / 2))
  lower(expr, new_scope(graph, assigned = values))
}

#' The history of two sets of doses together
#' @inheritParams copy_terms
#' @param a,b Lists of terms: `tlast`, `podo`, `tfirst`, `dosenum`, and `doubt`, which is NaN
#'   where the last dose to arrive is not among those tracked, and otherwise 0.
#' @noRd
joined_history <- function(graph, a, b) {
  rules <- expression(
    tlast = ifelse(tlast_b >= tlast, tlast_b, tlast),
    podo = ifelse(tlast_b >= tlast, podo_b, podo),
    tfirst = pmin(tfirst, tfirst_b),
    dosenum = dosenum + dosenum_b,
    doubt = doubt + doubt_b
  )
  names(b) <- paste0(names(b), "_b")
  lapply(rules, write_terms, graph = graph, values = c(a, b))
}

#' The history of one compartment, as `joined_history()` takes it
#' @inheritParams history_writer
#' @param state Integer.
#' @param lag NULL, or its term.
#' @noRd
compartment_history <- function(graph, problem, state, lag, column) {
  recent <- recent_doses(problem, state, if (is.null(lag)) 1 else 3)
  write <- function(rules, columns) {
    values <- c(lapply(columns, column), list(lag = lag %||% known(0), far = known(never)))
    for (name in names(rules)) {
      values[[name]] <- write_terms(graph, rules[[name]], values)
    }
    values[c(history_terms, "doubt")]
  }
  earlier <- write(
    expression(
      tlast = -far,
      podo = 0,
      tfirst = first + lag,
      dosenum = count,
      doubt = ifelse(now - lag < horizon, NaN, 0)
    ),
    recent[c("first", "count", "horizon")]
  )
  repeated <- function(columns) {
    turn <- if (any(columns$further > 0 | columns$is_steady)) {
      quote(pmin(floor((now - lag - start) / interval), further))
    }
    rules <- expression(
      has_come = now - lag >= start | is_steady,
      tlast = ifelse(has_come, start + lag + interval * turn, -far),
      podo = amount,
      tfirst = far,
      dosenum = ifelse(has_come, pmax(turn, 0) + 1, 0),
      doubt = 0
    )
    write(c(list(turn = turn %||% 0), as.list(rules)), columns)
  }
  Reduce(function(a, b) joined_history(graph, a, b), lapply(recent$series, repeated), earlier)
}

#' For each record, the doses into a compartment that may be the last to have arrived
#' @inheritParams compartment_history
#' @param depth Number of dose records to track, since a lag may delay the latest ones.
#' @return List of columns: the time of the subject's `first` dose; the `count` of untracked doses;
#'   the `horizon`, before which an untracked dose may be the last; and the columns of each tracked
#'   `series` of repeated doses.
#' @noRd
recent_doses <- function(problem, state, depth) {
  events <- problem$records$events
  subject <- problem$records$subject
  # As in rxode2, a reset leaves the history as it is.
  period <- clock_runs(problem$records)
  doses <- which(events$amount > 0 & events$compartment == state)
  start <- events$time[doses]
  interval <- replace(events$interval[doses], events$interval[doses] == 0, 1)
  further <- events$additional[doses]
  opening <- match(period[doses], period[doses])
  oldest <- pmax(seq_along(doses) - depth + 1, opening)
  members <- lapply(seq_along(doses), function(k) {
    so_far <- opening[[k]]:k
    so_far[so_far >= oldest[[k]] | (start + interval * further)[so_far] > start[[oldest[[k]]]]]
  })
  latest <- findInterval(seq_along(subject), doses)
  latest[latest == 0] <- NA
  so_far <- stats::ave(further + 1, subject[doses], FUN = cumsum)[latest]
  so_far[which(is.na(latest) | subject[doses[latest]] != subject)] <- 0
  latest[which(period[doses[latest]] != period)] <- NA
  or <- function(values, otherwise) as.double(replace(values, is.na(values), otherwise))
  series <- lapply(seq_len(max(lengths(members), 0)), function(place) {
    k <- vapply(members, `[`, 1L, place)[latest]
    list(
      start = or(start[k], never),
      interval = or(interval[k], 1),
      further = or(further[k], 0),
      amount = or(events$amount[doses[k]], 0),
      is_steady = or(events$steady_state[doses[k]] > 0, 0)
    )
  })
  listed <- vapply(members, function(k) sum(further[k] + 1), 0)
  first <- doses[match(subject, subject[doses])]
  list(
    first = or(ifelse(first <= seq_along(subject), events$time[first], NA), never),
    count = so_far - or(listed[latest], 0),
    horizon = or(ifelse(oldest > opening & depth > 1, start[oldest], NA)[latest], -never),
    series = series
  )
}
