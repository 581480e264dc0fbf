# Recognising the usual distributions in a likelihood that NONMEM's code writes out. The likelihood
# is the same either way, but only a distribution can be predicted from and simulated.
#
# There are many ways to write each, so candidates are compared by their values in the run's rows.

# Two ways of computing one value agree within this relative difference.
same_value <- 1e-8

# A constant this small, added to a probability, only keeps its logarithm finite.
negligible_probability <- 1e-9

#' Some expressions' values in chosen rows, at arbitrary values of all that is not data
#' @inheritParams define
#' @param exprs List of expressions.
#' @param rows Expression of the data.
#' @param given Named list: values for some inputs, in place of the data's or of arbitrary ones.
#' @noRd
at_arbitrary_values <- function(program, exprs, rows, given = list()) {
  force(exprs)
  is_chosen <- on_data(program, rows) != 0
  # Effects and amounts differ from row to row.
  inputs <- c(given, program$data, program$nearby, time = list(program$data[["TIME"]]))
  others <- setdiff(inputs_of(program$definitions, exprs), names(inputs))
  inputs[others] <- lapply(seq_along(others), \(k) 0.2 + 0.1 * sin(k * seq_along(is_chosen)))
  inputs <- compact(inputs[!duplicated(names(inputs))])
  values <- evaluate_definitions(program$definitions, exprs, inputs, length(is_chosen))
  lapply(values, `[`, is_chosen)
}

#' Whether numbers are finite and agree
#' @param x,y Numbers.
#' @noRd
agree <- function(x, y) isTRUE(all(abs(x - y) <= same_value * abs(y) & is.finite(y)))

#' Make the rows whose likelihood is a normal tail censored observations: Beal's (2001) method M3
#' @inheritParams at_arbitrary_values
#' @param likelihood Expression: `Y` in the `rows`.
#' @param normal List: the `normal` of the rows that are observed exactly.
#' @return An expression for those rows.
#' @noRd
find_censoring <- function(program, likelihood, rows, normal) {
  code <- 0
  response <- quote(DV)
  moments <- list(normal$mean, folded("sqrt", error_covariance(program, normal)))
  for (tail in normal_tails(program, likelihood, folded("&", program$is_observed, rows))) {
    values <- at_arbitrary_values(program, c(tail[c("mean", "sd")], moments), tail$rows)
    if (agree(values[[1]], values[[3]]) && agree(values[[2]], values[[4]])) {
      code <- folded("ifelse", tail$rows, tail$code, code)
      response <- folded("ifelse", tail$rows, tail$limit, response)
    }
  }
  if (identical(code, 0)) {
    return(0)
  }
  # A design has no responses, and simulated data say for themselves which are censored.
  code <- define(program, "tail", call("ifelse", call("is.na", code), 0, code))
  program$definitions$.censored <- code
  program$columns$.censored <- quote(.censored)
  program$columns$DV <- call("ifelse", quote(is.na(DV) | .censored == 0), quote(DV), response)
  call("!=", code, 0)
}

#' The alternatives of an expression that are normal tails, and that some row of the data takes
#' @inheritParams at_arbitrary_values
#' @return List of results of `normal_tail()`, each with its `rows`.
#' @noRd
normal_tails <- function(program, expr, rows) {
  modelled <- modelled_names(program)
  has_tail <- vapply(program$definitions, function(value) "pnorm" %in% all.names(value), NA)
  candidates <- dependents(program$definitions, names(which(has_tail)))
  tails_in <- function(expr, rows) {
    is_candidate <- reads_any(expr, candidates) || "pnorm" %in% all.names(expr)
    if (!is_candidate || !occurs(program, rows)) {
      return(list())
    }
    value <- resolved(expr, program$definitions)
    if (callee(value) == "ifelse" && !reads_any(value[[2]], modelled)) {
      then <- tails_in(value[[3]], folded("&", rows, value[[2]]))
      return(c(then, tails_in(value[[4]], folded("&", rows, call("!", value[[2]])))))
    }
    lapply(compact(list(normal_tail(program, value))), c, rows = rows)
  }
  tails_in(expr, rows)
}

#' The parts of a normal tail probability, such as `PHI((LLOQ - IPRED) / W)`
#' @inheritParams define
#' @return NULL, or a list: the `limit`, the `mean`, the `sd`, and the `code` 1 for the lower tail
#'   or -1 for the upper.
#' @noRd
normal_tail <- function(program, expr) {
  operands <- function(expr, name) {
    expr <- resolved(expr, program$definitions)
    if (callee(expr) == name) as.list(expr)[-1]
  }
  is_negligible <- function(term) is.numeric(term) && abs(term) < negligible_probability
  summands <- Filter(Negate(is_negligible), operands(expr, "+"))
  if (length(summands) == 1) {
    return(normal_tail(program, summands[[1]]))
  }
  difference <- operands(expr, "-")
  if (length(difference) == 2 && identical(difference[[1]], 1)) {
    tail <- normal_tail(program, difference[[2]])
    return(if (!is.null(tail)) replace(tail, "code", -tail$code))
  }
  ratio <- operands(operands(expr, "pnorm")[[1]], "/")
  ends <- operands(ratio[[1]], "-")
  limit <- which(!vapply(ends, reads_any, NA, modelled_names(program)))
  if (length(ends) == 2 && length(limit) == 1) {
    list(limit = ends[[limit]], mean = ends[[3 - limit]], sd = ratio[[2]], code = c(1, -1)[[limit]])
  }
}

#' The distribution that a log-likelihood describes, as a call for the formula
#' @inheritParams at_arbitrary_values
#' @param log_density Expression.
#' @noRd
likelihood_distribution <- function(program, log_density, rows) {
  responses <- program$data$DV[on_data(program, rows) != 0]
  # Another value of `DV` would change the earlier responses too, if the code keeps them.
  kept <- setdiff(row_inputs(program, list(log_density)), "DV")
  is_markov <- "DV" %in% dependencies(program$definitions, named_symbols(kept))
  found <- if (!is_markov && all(responses >= 0 & responses == round(responses))) {
    hazard <- if (all(responses <= 1)) hazard_distribution(program, log_density, rows)
    hazard %||% discrete_distribution(program, log_density, rows, range(responses, 1))
  }
  found %||% call("log_density", log_density)
}

#' The call of `dbinom()`, `dcategorical()` or `dpois()` for a log-likelihood, or NULL
#' @inheritParams likelihood_distribution
#' @param ends Numbers: the least and the greatest response.
#' @noRd
discrete_distribution <- function(program, log_density, rows, ends) {
  log_chance <- function(response) copied(program, log_density, list(DV = response + 0))
  chances <- function(response) {
    exp(at_arbitrary_values(program, list(log_density), rows, list(DV = response))[[1]])
  }
  codes <- if (diff(ends) %in% seq_len(limits$components)) seq(ends[[1]], ends[[2]])
  is_complete <- length(codes) && agree(Reduce(`+`, lapply(codes, chances)), 1)
  if (is_complete && ends[[2]] == 1) {
    return(call("dbinom", 1, folded("exp", log_chance(1))))
  }
  if (is_complete && ends[[1]] == 1) {
    return(as.call(c(as.name("dcategorical"), lapply(codes, \(k) folded("exp", log_chance(k))))))
  }
  rate <- -log(chances(0))
  is_poisson_at <- function(count) agree(chances(count), stats::dpois(count, rate))
  if (isTRUE(all(rate > 0)) && all(vapply(c(1, 2, ends[[2]]), is_poisson_at, NA))) {
    call("dpois", folded("-", log_chance(0)))
  }
}

#' The call of `hazard()` for a likelihood of events, or NULL if it is none
#' @inheritParams likelihood_distribution
#' @noRd
hazard_distribution <- function(program, log_density, rows) {
  states <- intersect(program$states, dependencies(program$definitions, list(log_density)))
  state <- Find(function(state) is_cumulative_hazard(program, state, log_density, rows), states)
  if (is.null(state)) {
    return(NULL)
  }
  first_time <- carried(program, quote(TIME), program$is_first)
  program$columns$.entry <- call("ifelse", program$is_first, quote(TIME), first_time)
  program$hazards <- c(program$hazards, state)
  then <- if (is.null(program$increments[[state]])) "leave" else "repeat"
  rate <- program$roots[[part_name("d/dt", state)]]$value
  call("hazard", rate, entry = quote(.entry), then = then)
}

#' Whether a log-likelihood is that of events, whose cumulative hazard a compartment holds
#'
#' With single events the likelihood has the survival since the individual's first record, and with
#' repeated events the survival since the endpoint's previous row.
#' @inheritParams likelihood_distribution
#' @param state String: the compartment.
#' @noRd
is_cumulative_hazard <- function(program, state, log_density, rows) {
  earlier <- program$increments[[state]]
  is_overlapping <- if (is.null(earlier)) {
    call("&", rows, has_happened(program, rows))
  } else {
    call("&", program$is_later, call("!=", earlier$rows, rows))
  }
  faults <- list(is_overlapping, is_disturbed(program, state), call("&", rows, program$is_first))
  is_read <- state %in% dependencies(program$definitions, lapply(program$roots, `[[`, "value"))
  has_initial <- !is.null(program$roots[[part_name("initial", state)]])
  if (is_read || has_initial || occurs(program, joined_by("|", faults))) {
    return(FALSE)
  }
  log_rate <- folded("log", program$roots[[part_name("d/dt", state)]]$value)
  exposure <- folded("-", as.name(state), earlier$value %||% 0)
  agrees_at <- function(status) {
    expected <- folded("-", folded("*", status, log_rate), exposure)
    values <- at_arbitrary_values(program, list(log_density, expected), rows, list(DV = status))
    agree(values[[1]], values[[2]])
  }
  agrees_at(0) && agrees_at(1)
}
