# Which rows are observations, of which endpoint, and which columns those rows need.

#' Which rows are observations, and their responses
#' @inheritParams bind_data
#' @param sheet List from `new_sheet()`.
#' @param items NULL, or the list from `read_records()`.
#' @return List: for each row `observed`, `endpoint`, `response`, `censoring`, perhaps `limit`, and
#'   whether the data's response `is_one`; and the counts of rows `missing` their response and
#'   `marked` as none in a model without doses.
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
  outcome <- list(observed = observed, endpoint = endpoint, is_one = (response %||% zeros) %in% 1)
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
  terms <- model$statements$terms
  uses <- lapply(responses(model), function(part) {
    is_read <- endpoint_terms(terms, part$operands, dosing_roots(terms)$rate)
    seq_along(model$statements$symbols) %in% terms$value[is_read & terms$op == "symbol"]
  })
  lapply(seq_along(model$statements$symbols), function(symbol) {
    observed & endpoint %in% which(vapply(uses, `[[`, NA, symbol))
  })
}

#' Which terms an endpoint depends on
#' @param terms List from `graph_terms()`.
#' @param operands Integer: the endpoint's terms.
#' @param dynamics Integer: the terms that count too if it reads a state or a concentration.
#' @noRd
endpoint_terms <- function(terms, operands, dynamics = NULL) {
  # The first output of a model with equations leads to all of them.
  is_described <- terms$op == "described"
  terms$operands[is_described] <- lapply(terms$operands[is_described], `[`, 1)
  is_read <- terms_needed(terms, operands)
  if (any(terms$op[is_read] %in% c("state", "pk_conc"))) {
    is_read <- is_read | terms_needed(terms, dynamics)
  }
  is_read
}

#' A sheet whose covariates and nested groups have values on the observations of endpoints that do
#' not depend on them
#'
#' Each gap takes its unit's next value, so that the model between the other rows stays as it was.
#' @inheritParams find_units
#' @inheritParams bind_data
#' @param unit NULL, or whole numbers: each row's unit at risk.
#' @noRd
with_unread_covariates <- function(model, sheet, items, outcome, unit, like) {
  if (model_family(model) != "endpoints") {
    return(sheet)
  }
  read <- covariates_by_endpoint(model)
  names <- intersect(unlist(read), c(names(sheet$data), names(like)))
  names <- Filter(function(name) anyNA(sheet$data[[name]] %||% NA), names)
  if (!length(names)) {
    return(sheet)
  }
  unit <- unit %||% sheet$subject
  resets <- stats::ave(as.double((items$EVID %||% (0 * unit)) >= 3), unit, FUN = cumsum)
  rows <- order(unit, resets, items$TIME %||% unit)
  for (name in names) {
    is_read <- outcome$observed & vapply(read, is.element, NA, el = name)[outcome$endpoint]
    values <- sheet$data[[name]]
    if (all(is.na(values)) && !any(is_read) && name %in% names(like)) {
      sheet$data[[name]] <- like[[name]][match(FALSE, is.na(like[[name]]))]
    }
    gaps <- which(is.na(sheet$data[[name]]) & outcome$observed & !is_read)
    if (length(gaps)) {
      sources <- seq_along(unit)
      sources[rows] <- fill_from_next(replace(rows, is.na(values[rows]), NA), unit[rows])
      sources[is.na(sources)] <- match(FALSE, is.na(values))
      sheet$given <- sheet[["given"]] %||% sheet$data
      sheet$data[[name]][gaps] <- values[sources[gaps]]
    }
  }
  sheet
}

#' For each endpoint, the columns of the covariates and the nested groups that it depends on
#' @inheritParams responses
#' @noRd
covariates_by_endpoint <- function(model) {
  terms <- model$statements$terms
  lapply(responses(model), function(part) {
    inputs <- if (is.null(model$statements$fn)) {
      inputs_used(model, endpoint_terms(terms, part$operands, unlist(dosing_roots(terms))))
    } else {
      input_names(model)
    }
    formulas <- model$covariates[intersect(names(model$covariates), c(inputs, membership_key))]
    levels <- Filter(function(blocks) any(unlist(blocks) %in% inputs), nested_blocks(model))
    c(unlist(lapply(formulas, all.vars)), names(levels))
  })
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
