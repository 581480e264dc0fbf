# What rxode2 carries from row to row: covariates, which keep their value until the next row, and
# the history of the doses. The core gives each stretch the values of the row that ends it, so the
# equations read copies of their columns that are shifted by one record.

# Leaves whose value is a state's number, or 0 for all of them.
history_terms <- c("tlast", "podo", "tfirst", "dosenum")

# Stands for no time at all, in columns that may not have missing values.
never <- 1e200

#' Whether names are those that `history_expression()` gives
#' @param names Character.
#' @noRd
is_history_name <- function(names) sub("[(].*[)]$", "()", names) %in% paste0(history_terms, "()")

#' A model in which such names are terms
#' @param described List from `describe_formula()`.
#' @noRd
with_history_terms <- function(described) {
  names <- symbol_names(described)
  terms <- described$terms
  if (!any(is_history_name(names))) {
    return(described)
  }
  for (name in names[is_history_name(names) & feeds(described, dosing_roots(terms)$dose)]) {
    refuse_syntax(
      paste(ticked(name), "in a dose's bioavailability, lag, rate or duration"),
      " Make it a column of the data."
    )
  }
  described$guarded <- Filter(Negate(is_history_name), setdiff(described$guarded, "TIME"))
  rewrite_graph(described, function(graph, at) {
    symbol <- if (terms$op[[at]] == "symbol") described$symbols[[terms$value[[at]]]]
    if (isTRUE(is_history_name(symbol$name))) {
      state <- match(sub("^[a-z]+[(](.*)[)]$", "\\1", symbol$name), c("", described$states)) - 1
      if (is.na(state) || !length(described$states)) {
        abort("nlmixr2", ticked(symbol$name), " needs a compartment that the model has not.")
      }
      term <- add_term(graph, sub("[(].*", "", symbol$name), value = state)
      if (is.null(symbol$view)) term else add_term(graph, "is.na", term)
    }
  })
}

#' Copy what some terms need into another graph
#' @param graph Environment from `new_graph()`.
#' @param terms List from `graph_terms()`.
#' @param roots Integer.
#' @param replace Function of a term's position that gives a new term, or NULL to copy it.
#' @return Integer: each term's new position.
#' @noRd
copy_terms <- function(graph, terms, roots, replace) {
  copies <- integer(length(terms$op))
  for (at in which(terms_needed(terms, roots))) {
    operands <- stats::setNames(copies[terms$operands[[at]]], names(terms$operands[[at]]))
    copies[[at]] <- replace(at) %||% add_term(graph, terms$op[[at]], operands, terms$value[[at]])
  }
  copies
}

#' A problem whose equations see what rxode2's would
#' @inheritParams with_terms
#' @return The problem, with new `operands` in its `core`.
#' @noRd
with_carried_values <- function(problem, operands) {
  terms <- problem$core$terms
  records <- problem$records
  problem$core$operands <- operands
  is_carried <- vapply(records$columns, function(own) any(varies_within(own, records$subject)), NA)
  is_carried[problem$uncarried] <- FALSE
  if (!"d/dt" %in% terms$op || !any(is_carried, terms$op %in% history_terms)) {
    return(problem)
  }
  check_trains_are_steady(problem, is_carried)
  graph <- new_graph()
  columns <- records$columns
  add_column <- function(values) {
    columns <<- c(columns, list(values))
    add_term(graph, "column", value = length(columns))
  }
  events <- records$events
  is_fresh <- events$reset | events$steady_state == 1 | !duplicated(records$subject)
  shifted <- function(values) add_column(values[seq_along(values) - !is_fresh])
  of_part <- function(is_part) unlist(terms$operands[is_part])
  lags <- copy_terms(graph, terms, of_part(terms$op == "alag"), function(at) NULL)
  lags <- stats::setNames(lags[of_part(terms$op == "alag")], terms$value[terms$op == "alag"])
  version <- function(roots, column, carried) {
    history <- history_writer(graph, problem, lags, column)
    copy_terms(graph, terms, roots, function(at) {
      if (terms$op[[at]] %in% history_terms) {
        history(terms$op[[at]], terms$value[[at]])
      } else if (terms$op[[at]] == "column" && is_carried[[terms$value[[at]]]]) {
        carried(terms$value[[at]])
      }
    })
  }
  closed <- match(problem$carried$closed, problem$model$states)
  is_slope <- terms$op == "d/dt" & !terms$value %in% closed
  between <- version(of_part(is_slope), shifted, function(k) shifted(columns[[k]]))
  # An additional dose comes before the record whose values the core hands it.
  is_share <- terms$op == "f" & any(events$additional > 0)
  given <- version(of_part(is_share), NULL, function(k) {
    is_early <- add_term(graph, "<", c(add_term(graph, "time"), add_column(events$time)))
    add_term(
      graph,
      "ifelse",
      c(is_early, shifted(columns[[k]]), add_term(graph, "column", value = k))
    )
  })
  history <- history_writer(graph, problem, lags, add_column)
  plain <- terms
  plain$operands[is_slope | is_share] <- list(integer())
  copies <- copy_terms(graph, plain, operands, function(at) {
    if (is_slope[[at]] || is_share[[at]]) {
      source <- if (is_slope[[at]]) between else given
      add_term(graph, terms$op[[at]], source[terms$operands[[at]]], terms$value[[at]])
    } else if (terms$op[[at]] %in% history_terms) {
      history(terms$op[[at]], terms$value[[at]])
    }
  })
  pruned <- prune_graph(graph, list(operands = stats::setNames(copies[operands], names(operands))))
  problem$core[c("terms", "operands")] <- list(pruned$terms, pruned$distribution$operands)
  problem$records$columns <- columns
  problem
}

#' Stop or warn if a column that times the doses changes while they may be on their way
#' @inheritParams with_terms
#' @param is_carried Logical, one per column.
#' @noRd
check_trains_are_steady <- function(problem, is_carried) {
  terms <- problem$core$terms
  events <- problem$records$events
  is_read <- terms_needed(terms, which(terms$op %in% c("alag", "rate", "dur")))
  read <- intersect(terms$value[is_read & terms$op == "column"], which(is_carried))
  period <- record_periods(problem)
  steps <- lapply(problem$records$columns[read], function(values) diff(values) != 0)
  is_change <- c(FALSE, Reduce(`|`, steps, FALSE) & diff(period) == 0) & events$amount == 0
  rows_of <- function(is_wrong) seq_along(problem$sheet$subject) %in% problem$rows[is_wrong]
  # With a history, a lag is that of the latest row rather than of the dose.
  refuse_rows(
    problem$sheet,
    rows_of(is_change & any(terms$op %in% history_terms)),
    "unsupported",
    "A column that gives a lag, rate or duration changes between doses,",
    " With `tad()` and its kin that is not supported: let it change on a dose's row."
  )
  ends <- ifelse(events$additional > 0, events$time + events$interval * events$additional, -Inf)
  is_within <- is_change & events$time < stats::ave(ends, period, FUN = cummax)
  if (any(is_within)) {
    warn(
      "dosing",
      "A column that gives a lag, rate or duration changes between additional doses, in ",
      at_rows(problem$sheet, which(rows_of(is_within))),
      ". They keep the value of their own row, which nlmixr2 may not."
    )
  }
}

#' A function that adds a leaf of the doses' history to a graph
#' @inheritParams copy_terms
#' @inheritParams with_terms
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
    states <- if (state > 0) {
      state
    } else {
      unique(c(events$compartment[events$amount > 0], 1)[1:max(1, sum(events$amount > 0))])
    }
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
#' @inheritParams with_terms
#' @param kind String.
#' @noRd
check_history <- function(problem, kind) {
  events <- problem$records$events
  refuse <- function(is_wrong, ...) {
    rows <- seq_along(problem$sheet$subject) %in% problem$rows[is_wrong]
    refuse_rows(problem$sheet, rows, "unsupported", ...)
  }
  refuse(events$steady_state == 2, "`tad()` and its kin do not go with `SS` 2, which is")
  refuse(
    c(FALSE, diff(events$time) < 0 & diff(problem$records$subject) == 0) &
      kind %in% c("tfirst", "dosenum"),
    "`tafd()`, `tfirst()` and `dosenum()` need a clock that runs on, but it restarts"
  )
}

#' Add an expression of some terms, the running time `now` and the time `none`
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
#' @param a,b Lists of terms: `tlast`, `podo`, `tfirst`, `dosenum`, and `doubt`, which is 0 or NaN.
#' @noRd
joined_history <- function(graph, a, b) {
  rules <- expression(
    tlast = ifelse(tlast_b >= tlast, tlast_b, tlast),
    podo = ifelse(tlast_b >= tlast, podo_b, podo),
    tfirst = pmin(tfirst, tfirst_b),
    dosenum = dosenum + dosenum_b,
    doubt = doubt + doubt_b
  )
  lapply(
    rules,
    write_terms,
    graph = graph,
    values = c(a, stats::setNames(b, paste0(names(b), "_b")))
  )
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
  train <- function(columns) {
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
  Reduce(function(a, b) joined_history(graph, a, b), lapply(recent$trains, train), earlier)
}

#' For each record, the doses into a compartment that may be the last to have arrived
#' @inheritParams compartment_history
#' @param depth Number of dose records that may still be on their way, and one more.
#' @return List of columns: the time of the subject's `first` dose, the `count` of those that are
#'   left out, and the `horizon` before which one of those may be the last; and the columns of each
#'   of the `trains`.
#' @noRd
recent_doses <- function(problem, state, depth) {
  events <- problem$records$events
  subject <- problem$records$subject
  period <- cumsum(events$reset | events$steady_state == 1 | !duplicated(subject))
  doses <- which(events$amount > 0 & events$compartment == state)
  # A reset cancels the doses that are still to come.
  after <- match(period[doses] + 1, period)
  cut <- ifelse(
    subject[after] == subject[doses] & events$time[after] >= events$time[after - 1],
    events$time[after],
    Inf
  )
  start <- events$time[doses]
  interval <- replace(events$interval[doses], events$interval[doses] == 0, 1)
  further <- pmin(
    events$additional[doses],
    pmax(ceiling((cut - start) / interval) - 1, 0),
    na.rm = TRUE
  )
  opening <- match(period[doses], period[doses])
  oldest <- pmax(seq_along(doses) - depth + 1, opening)
  members <- lapply(seq_along(doses), function(k) {
    own <- opening[[k]]:k
    own[own >= oldest[[k]] | (start + interval * further)[own] > start[[oldest[[k]]]]]
  })
  latest <- findInterval(seq_along(subject), doses)
  latest[latest == 0] <- NA
  so_far <- stats::ave(further + 1, subject[doses], FUN = cumsum)[latest]
  so_far[which(is.na(latest) | subject[doses[latest]] != subject)] <- 0
  latest[which(period[doses[latest]] != period)] <- NA
  or <- function(values, otherwise) as.double(replace(values, is.na(values), otherwise))
  trains <- lapply(seq_len(max(lengths(members), 0)), function(place) {
    k <- vapply(members, `[`, 1L, place)[latest]
    list(
      start = or(start[k], never),
      interval = or(interval[k], 1),
      further = or(further[k], 0),
      amount = or(events$amount[doses[k]], 0),
      is_steady = or(events$steady_state[doses[k]] > 0, 0)
    )
  })
  listed <- vapply(members, function(own) sum(further[own] + 1), 0)
  first <- doses[match(subject, subject[doses])]
  list(
    first = or(ifelse(first <= seq_along(subject), events$time[first], NA), never),
    count = so_far - or(listed[latest], 0),
    horizon = or(ifelse(oldest > opening & depth > 1, start[oldest], NA)[latest], -never),
    trains = trains
  )
}
