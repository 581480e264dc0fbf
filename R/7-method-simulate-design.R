# Designs: problems made ready to be simulated.
#
# The rows of the data can depend on the responses, as when a death ends the visits or a column
# holds the previous category. The design then has every row that any simulated study could need.
# Its `plan` gives each row's `origin` in the data, and flags as `is_extra` the rows that prolong
# the follow-up.

#' A problem as a design, with its whole parameter vector as `theta`
#' @param problem List from `bind_data()`.
#' @param theta Named numbers.
#' @param fitted NULL, or the fit's problem if `problem` has new data. It is evaluated only if those
#'   have no events to show what follows one.
#' @noRd
as_design <- function(problem, theta, fitted = NULL) {
  model <- problem$model
  check_can_simulate(model)
  problem <- without_truncation(problem)
  problem$theta <- theta
  if (!any(families(model) %in% c("hazard", category_families))) {
    return(problem)
  }
  response <- given_responses(problem)
  given <- which(!is_added(problem$records))
  plan <- list(record = given, is_extra = logical(length(given)))
  data <- problem$sheet$data
  if ("hazard" %in% families(model)) {
    has_events <- any(response[intervals_at_risk(problem)$record] == 1)
    model <- with_event_rules(if (has_events) problem else fitted %||% problem, model)
    plan <- prolong_follow_up(problem, model, response)
    data[[unit_column]] <- problem$risk$unit
  }
  data <- data[problem$records$row[plan$record], , drop = FALSE]
  data <- with_times(data, plan$is_extra, plan$time[plan$is_extra])
  chains <- branch_on_previous(problem, response, plan$record, data)
  codings <- with_fitted_columns(problem$covariates$codings, model, problem)
  plain <- with_plain_hazards(model)
  design <- quietly(bind_data(plain, chains$data, problem$units$group, "design", codings, theta))
  design$model <- model
  design$records$follows <- if (any(chains$follows > 0)) chains$follows[design$records$row]
  plan <- lapply(plan, `[`, chains$row)
  design$plan <- list(origin = problem$records$row[plan$record], is_extra = plan$is_extra)
  c(design, list(theta = theta))
}

#' Each record's response as the data give it, and zero where they give none
#' @inheritParams as_design
#' @noRd
given_responses <- function(problem) {
  records <- problem$records
  if (!can_evaluate(problem$model$observations$response, problem$model, problem$sheet$data)) {
    return(numeric(length(records$row)))
  }
  given <- read_response(problem$model, problem$sheet, observed_rows(problem))[records$row]
  replace(given, is.na(given) | !records$observed, 0)
}

#' Data with a new `TIME` in some rows
#' @param data Data frame.
#' @param rows Integer or logical.
#' @param times Numbers.
#' @noRd
with_times <- function(data, rows, times) {
  for (name in if (length(times)) find_item(data, "TIME")) {
    if (is.factor(data[[name]]) || is.character(data[[name]])) {
      data[[name]] <- parse_numbers(as.character(data[[name]]))$numbers
    }
    data[[name]][rows] <- times
  }
  data
}

# With fewer transitions than this, a column could follow the previous category by chance.
fewest_transitions <- 20

#' Data in which each later observation of a Markov chain has a row for every previous category
#' @inheritParams prolong_follow_up
#' @param records Integer: the problem's record for each row of `data`.
#' @param data Data frame.
#' @return List: the `data`, and for each of its rows the old `row` and the previous category,
#'   `follows`.
#' @noRd
branch_on_previous <- function(problem, response, records, data) {
  parts <- responses(problem$model)
  subject <- problem$records$subject
  copies <- rep(1, length(records))
  links <- list()
  for (k in which(families(problem$model) %in% category_families)) {
    is_of_endpoint <- problem$records$observed & record_endpoints(problem) == k
    columns <- previous_columns(problem, parts[[k]], which(is_of_endpoint), response)
    rows <- which(is_of_endpoint[records])
    rows <- rows[duplicated(subject[records[rows]]) & length(columns) > 0]
    copies[rows] <- parts[[k]]$categories
    links <- c(links, list(list(rows = rows, columns = columns)))
  }
  row <- rep(seq_along(records), copies)
  follows <- sequence(copies) * (copies[row] > 1)
  data <- data[row, , drop = FALSE]
  for (link in links) {
    for (name in names(link$columns)) {
      values <- link$columns[[name]][pmax(follows, 1)]
      at <- row %in% link$rows & !is.na(values)
      data[[name]][at] <- values[at]
    }
  }
  list(data = data, row = row, follows = as.double(follows))
}

#' The columns that hold an endpoint's previous category, or a function of that category
#' @inheritParams prolong_follow_up
#' @param part List from `responses()`.
#' @param records Integer: the endpoint's observations.
#' @return Named list: each column's value for each previous category.
#' @noRd
previous_columns <- function(problem, part, records, response) {
  data <- problem$sheet$data
  records <- records[order(problem$records$subject[records])]
  is_later <- duplicated(problem$records$subject[records])
  rows <- problem$records$row[records[is_later]]
  before <- response[records[which(is_later) - 1]]
  codes <- seq_len(part$categories)
  by_category <- function(values) {
    found <- values[rows][match(codes, before)]
    is_function <- all(before > 0) && identical(found[before], values[rows])
    if (is_function && length(unique(values[rows])) > 1) found
  }
  names <- intersect(model_columns(problem$model), names(data))
  names <- setdiff(names, response_variables(problem$model))
  columns <- if (length(rows) >= fewest_transitions) {
    compact(lapply(data[names], by_category))
  }
  for (name in setdiff(part[["previous"]], names(columns))) {
    values <- required_column(data, name, "the `previous` category")
    columns[[name]] <- if (is.factor(values)) levels(values)[codes] else codes
  }
  columns
}

#' Stop if a model has no distribution to draw from
#' @inheritParams bind_design
#' @noRd
check_can_simulate <- function(model) {
  if ("log_density" %in% families(model)) {
    abort(
      "cannot_simulate",
      "A model given by `log_density()`, or by a likelihood function, cannot be ",
      "simulated: a formula for the density does not say how to draw from it. ",
      "Write it with one of the distributions in ?mixed_model."
    )
  }
  if (isTRUE(model$observations$is_conditional)) {
    abort("cannot_simulate", "The model reads the observed responses, so it cannot be simulated.")
  }
}

#' A model bound to a design, as `as_design()` gives it
#' @param model A `latentfim_mixed_model`.
#' @param data,group,theta The arguments.
#' @noRd
bind_design <- function(model, data, group, theta) {
  check_can_simulate(model)
  theta <- check_named_numbers(if (!missing(theta)) theta, "theta")
  problem <- bind_data(model, data, group, "design", theta = theta)
  theta <- with_default_values(model, theta, problem$parameters)
  as_design(problem, complete_theta(problem$parameters, theta, model$fixed))
}

#' The row of the user's data that each record stands for
#' @param design List from `as_design()` or `bind_data()`.
#' @noRd
record_origins <- function(design) design$plan$origin[design$records$row] %||% design$records$row
