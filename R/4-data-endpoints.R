# Which rows are observations, of which endpoint, and which columns those rows need.

#' Which rows are observations, and their responses
#' @inheritParams bind_data
#' @param sheet List from `new_sheet()`.
#' @param items NULL, or the list from `read_records()`.
#' @return List: `observed`, `endpoint`, `response` and `censoring` and perhaps `limit`
#'   for each row, and the counts of rows `missing` their response and `marked` as none in a model
#'   without doses.
#' @noRd
read_outcome <- function(model, sheet, items, purpose) {
  zeros <- numeric(length(sheet$subject))
  eligible <- eligible_rows(sheet, items)
  has_response <- all(response_variables(model) %in% names(sheet$data))
  uses_response <- purpose == "fit" || (purpose == "design" && has_response)
  response <- if (uses_response) read_response(model, sheet, eligible)
  is_blank <- purpose != "fit" && all(is.na(response[eligible]))
  observed <- if (is_blank) eligible else eligible & !is.na(response)
  if (!any(observed)) {
    abort(
      "data",
      "The data have no observation of {ticked(response_name(model))}.",
      if (!any(eligible)) " Every row is a dose, or is marked as none by `EVID`, `MDV` or `C`."
    )
  }
  endpoint <- read_endpoints(model, sheet, observed)
  outcome <- list(observed = observed, endpoint = endpoint)
  if (purpose != "fit") {
    return(c(outcome, list(response = zeros, censoring = zeros, missing = 0)))
  }
  if (!is.null(items)) {
    check_doses_have_no_response(items, sheet, response)
  }
  censoring <- read_censoring(model, sheet, eligible)
  if (anyNA(censoring)) {
    censoring[is.na(censoring) & can_be_censored(model)[endpoint] %in% FALSE] <- 0
  }
  if (!is.null(model$censored)) {
    refuse_rows(
      sheet,
      eligible & !observed & censoring != 0,
      "censoring",
      "A censored row has no response",
      " Give the limit as its response."
    )
  }
  for (k in seq_along(families(model))) {
    is_of_endpoint <- observed & endpoint == k
    check_observations(endpoint_model(model, k), sheet, response, censoring, is_of_endpoint)
  }
  c(
    outcome,
    list(
      response = replace(response, !observed, 0),
      censoring = replace(censoring, !observed, 0),
      limit = surv_limits(model, sheet, observed) %||%
        read_interval_ends(model, sheet, response, censoring, observed),
      missing = sum(eligible & !observed),
      marked = if (is.null(items)) sum(!eligible & !sheet$is_flagged)
    )
  )
}

#' Each row's endpoint as a position; NA where a row that is no observation names none
#' @inheritParams read_outcome
#' @param observed Logical, one per row.
#' @noRd
read_endpoints <- function(model, sheet, observed) {
  column <- model$observations$column
  if (is.null(column)) {
    return(rep(1L, length(observed)))
  }
  names <- names(families(model))
  labels <- trimws(as.character(required_column(sheet$data, column, "each row's endpoint")))
  endpoint <- match_text(labels, names)
  # Names that are numbers could be taken for positions, so then only names count.
  if (all(parse_numbers(names)$is_text)) {
    positions <- match(parse_numbers(labels)$numbers, endpoint_numbers(model))
    endpoint <- ifelse(is.na(endpoint), positions, endpoint)
  }
  is_missing <- observed & (is.na(labels) | is_blank_text(labels))
  refuse_rows(sheet, is_missing, "endpoint", paste(ticked(column), "names no endpoint"))
  is_unknown <- observed & is.na(endpoint)
  refuse_rows(
    sheet,
    is_unknown,
    "endpoint",
    paste(ticked(column), "has the unknown endpoint", quoted(labels[is_unknown][1])),
    paste0(" The model has ", enumerate(paste0(endpoint_numbers(model), " (", names, ")")), ".")
  )
  endpoint
}

#' For each of a model's symbols, the observations that need it
#' @inheritParams record_endpoints
#' @param observed Logical, one per row.
#' @return List of logical vectors.
#' @noRd
rows_by_symbol <- function(problem, observed) {
  model <- problem$model
  if (is.null(problem$records[["endpoint"]])) {
    return(rep(list(observed), length(model$statements$symbols)))
  }
  endpoint <- replace(integer(length(observed)), problem$records$row, record_endpoints(problem))
  rates <- dosing_roots(model$statements$terms)$rate
  uses <- lapply(responses(model), function(part) symbols_read(model, c(part$operands, rates)))
  lapply(seq_along(model$statements$symbols), function(symbol) {
    observed & endpoint %in% which(vapply(uses, `[[`, NA, symbol))
  })
}

#' A sheet whose covariates have values on the observations of endpoints that do not depend on them
#'
#' Each gap takes its unit's next value, since a hazard is integrated across other endpoints' rows.
#' @inheritParams find_units
#' @inheritParams bind_data
#' @param unit NULL, or whole numbers: each row's unit at risk.
#' @noRd
with_unread_covariates <- function(model, sheet, items, outcome, unit, like) {
  if (
    !length(model$covariates) || model_family(model) != "endpoints" || !is.null(model$statements$fn)
  ) {
    return(sheet)
  }
  terms <- model$statements$terms
  shared <- unlist(dosing_roots(terms))
  read <- lapply(responses(model), function(part) {
    inputs <- c(inputs_used(model, terms_needed(terms, c(part$operands, shared))), membership_key)
    unlist(lapply(model$covariates[intersect(names(model$covariates), inputs)], all.vars))
  })
  unit <- unit %||% sheet$subject
  rows <- order(unit, items$TIME %||% unit)
  for (name in intersect(unlist(read), c(names(sheet$data), names(like)))) {
    is_needed <- outcome$observed &
      outcome$endpoint %in% which(vapply(read, is.element, NA, el = name))
    values <- sheet$data[[name]]
    is_gap <- outcome$observed & !is_needed & is.na(values %||% NA)
    if (any(is_gap) && (!is.null(values) || !any(is_needed))) {
      known <- if (all(is.na(values))) like[[name]] else values
      sources <- replace(seq_along(unit), is.na(values %||% NA), NA)
      sources[rows] <- fill_from_next(sources[rows], unit[rows])
      sources[is.na(sources)] <- match(FALSE, is.na(known))
      sheet$given <- sheet[["given"]] %||% sheet$data
      sheet$data[[name]] <- known[ifelse(
        is_gap | all(is.na(values)),
        sources,
        seq_along(unit)
      )] %||%
        values
    }
  }
  sheet
}

#' Warn of endpoints, categories and events that the data lack
#' @inheritParams record_endpoints
#' @noRd
mention_absent_responses <- function(problem) {
  parts <- responses(problem$model)
  for (k in which(length(parts) > 1 | families(problem$model) %in% response_forms)) {
    values <- problem$records$response[problem$records$observed & record_endpoints(problem) == k]
    name <- ticked(names(parts)[k] %||% response_name(problem$model))
    count <- parts[[k]][["categories"]] %||% 0
    if (!length(values)) {
      warn("empty_endpoint", "The data have no observation of the endpoint {name}.")
    } else if (!all(seq_len(count) %in% values)) {
      absent <- category_labels(problem$model, problem$sheet, count)[-unique(values)]
      warn(
        "empty_level",
        "{name} is never {enumerate(quoted(absent), 'or')}. A parameter that belongs to such a ",
        "level alone has no estimate: drop the level, or merge it with another."
      )
    } else if (parts[[k]]$family == "hazard" && !any(values == 1)) {
      warn("no_events", "{name} has no event, so its hazard has no estimate above zero.")
    }
  }
}
