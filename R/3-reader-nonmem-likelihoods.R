# Recognising the usual distributions in a likelihood that NONMEM's code writes out. The likelihood is
# the same either way, but only a distribution can be predicted from and simulated.
#
# There are many ways to write each, so candidates are compared by their values in the run's rows.

# Two ways of computing one value agree within this relative difference.
same_value <- 1e-8

#' Some expressions' values in chosen rows, at arbitrary values of all that is not data
#' @inheritParams define
#' @param exprs List of expressions.
#' @param rows Expression of the data.
#' @param given Named list: values in place of some columns'.
#' @noRd
at_arbitrary_values <- function(program, exprs, rows, given = list()) {
  force(exprs)
  count <- nrow(program$data)
  given$time <- given$time %||% program$data[["TIME"]]
  names <- setdiff(
    dependencies(program$definitions, exprs),
    c(names(program$definitions), names(program$data), names(given))
  )
  # Parameters keep their initial values. Effects and amounts differ from row to row.
  arbitrary <- function(k) {
    if (names[[k]] %in% names(program$initial)) {
      program$initial[[names[[k]]]]
    } else {
      0.2 + 0.1 * sin(k * seq_len(count))
    }
  }
  inputs <- c(
    replace(as.list(program$data), names(given), given),
    stats::setNames(lapply(seq_along(names), arbitrary), names)
  )
  is_chosen <- on_data(program, rows) != 0
  lapply(evaluate_definitions(program$definitions, exprs, inputs, count), `[`, is_chosen)
}

#' Whether numbers are finite and agree
#' @param x,y Numbers.
#' @noRd
agree <- function(x, y) isTRUE(all(abs(x - y) <= same_value * abs(y) & is.finite(y)))

#' Make the rows whose likelihood is a normal tail censored observations: Beal's (2001) method M3
#' @inheritParams at_arbitrary_values
#' @param likelihood Expression: `Y` in the `rows`.
#' @param normal List: the `mean` and the `variance` of the rows that are observed exactly.
#' @return An expression for those rows.
#' @noRd
find_censoring <- function(program, likelihood, rows, normal) {
  code <- 0
  response <- quote(DV)
  for (choice in choices_in(program, likelihood, folded("&", program$is_observed, rows))) {
    tail <- normal_tail(program, choice$value)
    values <- if (!is.null(tail)) {
      at_arbitrary_values(
        program,
        c(tail[c("mean", "sd")], normal[c("mean", "variance")]),
        choice$rows
      )
    }
    if (
      !is.null(tail) && agree(values[[1]], values[[3]]) && agree(values[[2]], sqrt(values[[4]]))
    ) {
      code <- folded("ifelse", choice$rows, tail$code, code)
      response <- folded("ifelse", choice$rows, tail$limit, response)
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

#' The alternatives that the data choose among in an expression, if there are few
#' @inheritParams at_arbitrary_values
#' @return List of those that some row takes, each with its `value` and its `rows`.
#' @noRd
choices_in <- function(program, expr, rows) {
  modelled <- modelled_names(program)
  open <- list(list(value = expr, rows = rows))
  found <- list()
  for (turn in seq_len(limits$components)) {
    open <- Filter(function(choice) occurs(program, choice$rows), open)
    if (!length(open) || !"pnorm" %in% unlist(lapply(program$definitions, all.names))) {
      break
    }
    value <- resolved(open[[1]]$value, program$definitions)
    if (callee(value) == "ifelse" && !any(all.vars(value[[2]]) %in% modelled)) {
      branch <- function(k, test) list(value = value[[k]], rows = folded("&", open[[1]]$rows, test))
      open <- c(list(branch(3, value[[2]]), branch(4, call("!", value[[2]]))), open[-1])
    } else {
      found <- c(found, open[1])
      open <- open[-1]
    }
  }
  found
}

#' The parts of a normal tail probability, such as `PHI((LLOQ - IPRED) / W)`
#' @inheritParams define
#' @return NULL, or a list: the `limit`, the `mean`, the `sd`, and the `code` 1 for the lower tail or
#'   -1 for the upper.
#' @noRd
normal_tail <- function(program, expr) {
  operands <- function(expr, name) {
    expr <- resolved(expr, program$definitions)
    if (callee(expr) == name) as.list(expr)[-1]
  }
  sum <- operands(expr, "+")
  is_negligible <- vapply(
    sum,
    function(term) is.numeric(term) && abs(term) < negligible_probability,
    NA
  )
  if (any(is_negligible)) {
    return(normal_tail(program, sum[!is_negligible][[1]]))
  }
  difference <- operands(expr, "-")
  if (length(difference) == 2 && identical(difference[[1]], 1)) {
    tail <- normal_tail(program, difference[[2]])
    return(if (!is.null(tail)) replace(tail, "code", -tail$code))
  }
  ratio <- operands(operands(expr, "pnorm")[[1]], "/")
  ends <- operands(ratio[[1]], "-")
  modelled <- modelled_names(program)
  limit <- which(!vapply(ends, function(end) any(all.vars(end) %in% modelled), NA))
  if (length(ends) == 2 && length(limit) == 1) {
    list(limit = ends[[limit]], mean = ends[[3 - limit]], sd = ratio[[2]], code = c(1, -1)[[limit]])
  }
}

#' The distribution that a log-likelihood describes, as a call for the formula
#' @inheritParams at_arbitrary_values
#' @param log_density Expression.
#' @noRd
likelihood_distribution <- function(program, log_density, rows) {
  otherwise <- call("log_density", log_density)
  responses <- program$data$DV[on_data(program, rows) != 0]
  # A simulation could not supply an earlier response that the code has kept.
  needed <- needed_definitions(program$definitions, list(log_density))
  is_markov <- "DV" %in% dependencies(needed, needed[vapply(needed, callee, "") == "previous"])
  if (is_markov || any(responses < 0 | responses != round(responses))) {
    return(otherwise)
  }
  chance <- function(response) folded("exp", copied(program, log_density, list(DV = response + 0)))
  chances_of <- function(response) {
    exp(at_arbitrary_values(program, list(log_density), rows, list(DV = response))[[1]])
  }
  hazard <- if (all(responses <= 1)) hazard_distribution(program, log_density, rows)
  if (!is.null(hazard)) {
    return(hazard)
  }
  codes <- seq(min(responses, 1), max(responses, 1))
  if (length(codes) <= limits$components && agree(Reduce(`+`, lapply(codes, chances_of)), 1)) {
    if (identical(as.double(codes), c(0, 1))) {
      return(call("dbinom", 1, chance(1)))
    }
    if (codes[[1]] == 1 && length(codes) > 1) {
      return(as.call(c(as.name("dcategorical"), lapply(codes, chance))))
    }
  }
  rate <- -log(chances_of(0))
  is_poisson <- all(rate > 0) %in%
    TRUE &&
    all(vapply(
      unique(c(1, 2, max(responses))),
      \(k) agree(chances_of(k), stats::dpois(k, rate)),
      NA
    ))
  if (is_poisson) {
    call("dpois", folded("-", copied(program, log_density, list(DV = 0))))
  } else {
    otherwise
  }
}

#' The call of `hazard()` for a likelihood of events, or NULL if it is none
#'
#' A compartment must hold the cumulative hazard. The likelihood has the survival since the
#' individual's first record or, with repeated events, since the endpoint's previous row.
#' @inheritParams likelihood_distribution
#' @noRd
hazard_distribution <- function(program, log_density, rows) {
  is_later <- call("==", program$inputs$NEWIND, 2)
  individual <- program$inputs$NIREC
  for (state in intersect(program$states, dependencies(program$definitions, list(log_density)))) {
    rate <- program$roots[[part_name("d/dt", state)]]$value %||% 0
    earlier <- program$increments[[state]]
    exposure <- folded("-", as.name(state), earlier$value %||% 0)
    agrees_at <- function(status) {
      expected <- folded("-", folded("*", status, folded("log", rate)), exposure)
      values <- at_arbitrary_values(
        program,
        list(log_density, expected),
        call("&", rows, is_later),
        list(DV = status)
      )
      length(values[[1]]) && agree(values[[1]], values[[2]])
    }
    is_other <- if (is.null(earlier)) {
      call("&", rows, call("==", carried(program, individual, rows), individual))
    } else {
      call("&", is_later, call("!=", earlier$rows, rows))
    }
    is_other <- joined_by(
      "|",
      list(is_other, is_disturbed(program, state), call("&", rows, call("!", is_later)))
    )
    is_own <- !state %in% dependencies(program$definitions, lapply(program$roots, `[[`, "value"))
    if (
      is_own &&
        is.null(program$roots[[part_name("initial", state)]]) &&
        agrees_at(0) &&
        agrees_at(1) &&
        !occurs(program, is_other)
    ) {
      start <- call(
        "ifelse",
        is_later,
        carried(program, quote(TIME), call("!", is_later)),
        quote(TIME)
      )
      program$columns$.entry <- start
      program$hazards <- c(program$hazards, state)
      return(call(
        "hazard",
        rate,
        entry = quote(.entry),
        then = if (is.null(earlier)) "leave" else "repeat"
      ))
    }
  }
}
