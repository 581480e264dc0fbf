# The limits at which simulated responses are censored.

#' For each record, the limits beyond which a simulated response is censored
#' @inheritParams simulate_problem
#' @param censoring The argument: NULL, or `lower` and `upper`, each a number or a column's name.
#' @return List: `lower` and `upper`, and the other ends of their intervals, `below` and `above`.
#' @noRd
censoring_limits <- function(problem, censoring) {
  model <- problem$model
  sheet <- problem$sheet
  if (is.null(censoring)) {
    check_not_in_intervals(model)
  }
  if (is.null(censoring) && has_censoring(model)) {
    censoring <- infer_limits(problem)
  }
  censoring <- as.list(censoring)
  is_named <- has_unique_names(censoring) && all(names(censoring) %in% c("lower", "upper"))
  if (length(censoring) && !is_named) {
    abort(
      "argument",
      "`censoring` must name its limits `lower` and `upper`, as in `list(lower = 0.5)`."
    )
  }
  is_used <- observed_rows(problem)
  limit <- function(side, none) {
    given <- censoring[[side]] %||% none
    if (is.numeric(given) && !is.null(names(given)) && !is.null(problem$records[["endpoint"]])) {
      check_known(names(given), names(families(model)), "censoring", "model's endpoints")
      by_record <- given[names(families(model))][record_endpoints(problem)]
      given <- replace(rep(none, length(is_used)), problem$records$row, by_record)
    }
    if (is_string(given)) {
      values <- required_column(sheet$data, given, "named by `censoring`")
      response <- sheet$data[[response_name(model)]]
      given <- as_numbers(in_unit_of(values, response), given, sheet, is_used)
    }
    if (!is.numeric(given) || !length(given) %in% c(1, length(is_used))) {
      abort("argument", "Each limit in `censoring` must be a number or the name of a column.")
    }
    given <- rep_len(as.double(given), length(is_used))[problem$records$row]
    replace(given, is.na(given) | !can_be_censored(model)[record_endpoints(problem)], none)
  }
  limits <- list(lower = limit("lower", -Inf), upper = limit("upper", Inf))
  if (any(limits$lower >= limits$upper)) {
    abort("argument", "In `censoring`, `lower` must be below `upper`.")
  }
  c(limits, simulated_far_ends(problem, limits))
}

#' Stop if a model's events are known only to lie between examinations, whose times are unknown
#' @inheritParams has_censoring
#' @noRd
check_not_in_intervals <- function(model) {
  if (any(surv_call(model)$type %in% c("interval", "interval2", "left"[has_surv_hazards(model)]))) {
    abort(
      "censoring",
      "`Surv()` puts events in intervals, but the data do not say when a simulated subject would ",
      "be examined. Give `censoring = list()` to go on with exact times, which say more."
    )
  }
}

#' For each record, the other end of the interval that a simulated response is censored to
#' @param problem List from `bind_data()`.
#' @param limits List: `lower` and `upper`, one per record.
#' @return List: `below` and `above`, infinite where there is none.
#' @noRd
simulated_far_ends <- function(problem, limits) {
  model <- problem$model
  sheet <- problem$sheet
  observed <- observed_rows(problem)
  limit <- read_limit(model, sheet, observed)[problem$records$row] %||% NA
  is_shown <- !all(is.na(limit)) && shows_censoring(problem)
  sides <- if (is_shown) read_censoring(model, sheet, observed)[problem$records$row]
  end <- function(bound, side) {
    ends <- ifelse((bound - limit) * side > 0 & is.finite(bound), limit, NA)
    # Data often give the limit only where a value happened to be censored.
    shared <- unique(ends[which(sides == side)])
    if (length(shared) == 1) {
      ends[which(is.na(ends) & (bound - shared) * side > 0)] <- shared
    }
    replace(ends, is.na(ends), -side * Inf)
  }
  list(below = end(limits$lower, 1), above = end(limits$upper, -1))
}

#' Whether a problem's data have the response and the column that marks its censoring
#' @inheritParams simulate_problem
#' @noRd
shows_censoring <- function(problem) {
  model <- problem$model
  needed <- c(response_variables(model), all.vars(surv_call(model)), model$censored)
  all(needed %in% names(problem$sheet$data))
}

#' The censoring limits that the data show; stops if the limits are ambiguous
#' @inheritParams simulate_problem
#' @noRd
infer_limits <- function(problem) {
  model <- problem$model
  has <- function(expr) all(all.vars(expr) %in% names(problem$sheet$data))
  is_used <- observed_rows(problem)
  limits <- list()
  if (shows_censoring(problem)) {
    response <- read_response(model, problem$sheet, is_used)[problem$records$row]
    side <- read_censoring(model, problem$sheet, is_used)[problem$records$row]
    records <- which(problem$records$observed)
    by_endpoint <- lapply(split(records, record_endpoints(problem)[records]), function(records) {
      shown_limits(response[records], side[records])
    })
    if (!anyNA(unlist(by_endpoint)) && any(is.finite(unlist(by_endpoint)))) {
      names(by_endpoint) <- names(families(model))[as.integer(names(by_endpoint))]
      limits <- lapply(c(lower = 1, upper = 2), function(end) vapply(by_endpoint, `[[`, 0, end))
    }
  } else if (has_surv_densities(model) && has(model$observations$response)) {
    # Times with no status are the ends of follow-up.
    end <- if (surv_call(model)$type == "left") "lower" else "upper"
    limits[[end]] <- read_response(model, problem$sheet, is_used)
  }
  if (!length(limits)) {
    abort(
      "censoring",
      "The model has censoring, but the data do not show one limit for every row. Give it as ",
      "`censoring = list(lower = , upper = )`, by numbers or names of columns; `list()` means none."
    )
  }
  limits
}

#' The lower and the upper limit of some responses: infinite if there is none, NA if it is unclear
#' @param response,side Numbers.
#' @noRd
shown_limits <- function(response, side) {
  limit <- function(code) {
    found <- unique(response[which(side == code)])
    if (length(found) > 1 || any((response - found) * code < 0)) NA else c(found, -code * Inf)[[1]]
  }
  c(limit(1), limit(-1))
}

#' A problem with new responses, censored at its limits
#' @inheritParams simulate_problem
#' @param draws Numbers, one per record.
#' @param limits List from `censoring_limits()`.
#' @noRd
with_responses <- function(problem, draws, limits) {
  draws[is.na(draws)] <- 0
  response <- pmin(pmax(draws, limits$lower), limits$upper)
  censoring <- problem$records$observed * sign(response - draws)
  end <- ifelse(censoring > 0, limits$below, limits$above)
  # A draw beyond the interval's other end is censored there, since it does not lie in the interval.
  is_beyond <- censoring != 0 & (end - draws) * censoring > 0
  problem$records$response <- ifelse(is_beyond, end, response)
  problem$records$censoring <- censoring
  problem$records$limit <- ifelse(censoring == 0 | is_beyond, Inf, end)
  problem
}
