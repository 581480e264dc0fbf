# A mixed model bound to data. A `problem` is a list of:
# * `model` and `parameters`, and `core`, the model as Rust reads it;
# * `records`, the data as Rust reads them, and `rows`, each record's row in the `sheet`;
# * the `group` and `ids` of the subjects used, and counts of what was `left_out`;
# * the `covariates`, those `varying` within a subject, and their `codings`;
# * the `inner` groups (see data-levels.R), and each hazard's `entries`;
# * `path`, for a model given as a function; if it is called, the records have its `xidep`.

#' The names that a model looks for in the data
#' @param model A `latentfim_mixed_model`.
#' @noRd
symbol_names <- function(model) vapply(model$symbols, `[[`, character(1), "name")

#' Bind a model to data
#' @inheritParams symbol_names
#' @param data,group The arguments.
#' @param purpose String. "fit" uses the responses. "design" takes from them, if there are any, only
#'   which rows are observed. "predict" ignores them.
#' @param codings NULL, or a fit's codings of the covariates.
#' @param theta NULL or named numbers: the values that the model will be used at.
#' @param like NULL, or for new data the fit's own, whose units they take.
#' @noRd
bind_data <- function(
  model,
  data,
  group,
  purpose = "fit",
  codings = NULL,
  theta = NULL,
  like = NULL
) {
  if (is_nlmixr2(model)) {
    data <- stack_endpoints(plain_data(data), model)
    if (missing(group)) {
      group <- usual_group(data)
      data[setdiff(group, names(data))] <- list(rep(1, nrow(data)))
    }
    model <- with_data_names(model, data, purpose)
  }
  # Each `$` on an object looks for a method, which would take a tenth of the time here.
  class <- oldClass(model)
  model <- unclass(model)
  # A fit saved without a reading keeps the rows and periods that it was made from.
  as_released <- purpose == "fit" && !is.null(codings) && !length(fitted_reading(codings))
  sheet <- new_sheet(data, group, model_columns(model), as_released)
  if (!as_released) {
    sheet <- read_times(model, sheet, like)
  }
  is_new_fit <- purpose == "fit" && is.null(codings)
  if (is.null(codings)) {
    mention_hidden_columns(model, sheet)
  }
  items <- read_records(sheet, model, is_new_fit)
  outcome <- read_outcome(model, sheet, items, purpose)
  observed <- outcome$observed
  check_subjects(sheet, group, items, is_new_fit)
  if (is_new_fit) {
    check_unused_marks(model, sheet, outcome)
  }
  is_kept <- tabulate(sheet$subject[observed], length(sheet$ids)) > 0
  rows <- which(observed)
  covariates <- expand_covariates(
    model,
    sheet,
    rows,
    codings,
    as.character(names(c(theta, model$fixed)))
  )
  parameters <- mixed_parameters(model, lapply(covariates$codings, `[[`, "columns"))
  check_values(parameters, model$fixed, "fixed")
  if (!is.null(model$fn)) {
    rows <- rows[order(sheet$subject[rows])]
  }
  if (has_dosing(model)) {
    check_sampled_compartments(model, sheet, observed, outcome$endpoint)
    if (is.null(codings)) {
      mention_routes(model, items)
    }
    if (purpose != "fit") {
      check_one_endpoint(model, sheet, observed)
    }
  }
  if (!is.null(items)) {
    order <- order_dosing(items, sheet, which(is_kept[sheet$subject] & !sheet$is_flagged))
    rows <- order$rows
  }
  problem <- list(
    model = model,
    parameters = parameters,
    sheet = sheet,
    rows = rows,
    group = group,
    ids = sheet$ids[is_kept],
    codings = covariates$codings,
    fitted = fitted_reading(codings),
    left_out = count_left_out(sheet, outcome, is_kept),
    records = list(
      subject = cumsum(is_kept)[sheet$subject[rows]],
      observed = observed[rows],
      response = outcome$response[rows],
      censoring = outcome$censoring[rows],
      events = if (!is.null(items)) core_dosing(items, order)
    )
  )
  problem$records$limit <- outcome$limit[rows]
  if (model$distribution$family == "endpoints") {
    problem$records$endpoint <- replace(outcome$endpoint, !observed, 1L)[rows]
  }
  problem <- with_levels_of_groups(with_covariates(problem, covariates$matrices), is_new_fit)
  problem$entries <- read_entries(problem, items, outcome, is_new_fit)
  if (is_new_fit) {
    mention_absent_responses(problem)
    if (is_nlmixr2(model) && has_dosing(model)) mention_troughs(problem)
  }
  problem <- if (is.null(model$fn)) bind_symbols(problem, items) else bind_function(problem, theta)
  oldClass(problem$model) <- class
  problem
}

#' Check that the rows make up the subjects that were meant
#' @inheritParams read_outcome
#' @inheritParams bind_data
#' @param is_new_fit Flag.
#' @noRd
check_subjects <- function(sheet, group, items, is_new_fit) {
  if (is.null(group) && any(items$is_dose)) {
    abort("argument", "Dosing records need a `group`, to say whose doses they are.")
  }
  if (!is.null(group) && is_new_fit) {
    check_flagged_identifiers(sheet, group)
  }
}

#' Say if a column has the name of a parameter, which hides it from the formula
#' @inheritParams read_outcome
#' @noRd
mention_hidden_columns <- function(model, sheet) {
  shared <- if (is.null(model$fn)) intersect(names(model$start), names(sheet$data))
  if (length(shared)) {
    inform(
      "name_clash",
      ticked(shared),
      " is both a parameter of the model and a column of the data. The formula means the parameter."
    )
  }
}

#' Whether each row of a problem's sheet is one of its observations
#' @param problem List from `bind_data()`.
#' @noRd
observed_rows <- function(problem) {
  tabulate(problem$rows[problem$records$observed], length(problem$sheet$subject)) > 0
}

#' A matrix's columns
#' @param matrix Numeric matrix.
#' @return List.
#' @noRd
matrix_columns <- function(matrix) {
  lapply(seq_len(ncol(matrix)), function(column) as.double(matrix[, column]))
}

#' A symbol's column as numbers, or NULL if the model has it as a constant
#' @param symbol List: `name` and `among`.
#' @inheritParams read_outcome
#' @param observed Logical, one per row.
#' @param role String: what the column is for.
#' @noRd
read_symbol <- function(
  symbol,
  model,
  sheet,
  observed,
  role = "the model uses it, and it is not a parameter in `start`"
) {
  name <- symbol$name
  if (!name %in% names(sheet$data) && name %in% names(model$constants) && is.null(symbol$among)) {
    return(NULL)
  }
  values <- required_column(sheet$data, name, role)
  if (!is.null(symbol$among)) {
    known <- if (is.factor(values)) levels(values) else unique(as.character(values))
    if (all(is.na(match_text(symbol$among, known))) && length(known) > 1) {
      inform(
        "no_match",
        "Column ",
        ticked(name),
        " is never ",
        enumerate(quoted(symbol$among), "or"),
        "."
      )
    }
    values <- ifelse(is.na(values), NA, !is.na(match_text(values, symbol$among)))
  } else if (identical(as.name(name), model$response$value)) {
    values <- read_response(model, sheet, observed)
  }
  values <- as_numbers(values, name, sheet, observed)
  check_finite(values, name, sheet, observed)
  values
}

#' Finish a problem whose model is a formula: each symbol becomes a column or a number
#' @param problem List, so far without `core` and the records' `columns`.
#' @inheritParams read_outcome
#' @noRd
bind_symbols <- function(problem, items) {
  rows <- problem$rows
  timed <- problem
  if (is_nlmixr2(problem$model)) {
    timed$sheet <- with_filled_covariates(problem)
  }
  if (!is.null(items)) {
    timed$model <- with_running_time(problem$model, problem$sheet)
  }
  read <- read_symbols(timed, observed_rows(problem))
  problem <- with_reading(problem, read$reading)
  model <- read$model
  columns <- read$columns
  if (has_dosing(model)) {
    check_dose_rows_complete(model, problem$sheet, columns, rows, items$is_dose)
  }
  is_column <- lengths(columns) > 0
  names <- symbol_names(model)
  terms <- model$terms
  at <- which(terms$op == "symbol")
  symbol <- terms$value[at]
  terms$op[at] <- c("number", "column")[1 + is_column[symbol]]
  values <- replace(cumsum(is_column), !is_column, model$constants[names[!is_column]])
  terms$value[at] <- values[symbol]
  problem$constants <- model$constants[names[!is_column]]
  columns <- lapply(columns[is_column], `[`, rows)
  # A hazard acts between its own rows too.
  rates <- unlist(lapply(responses(model)[families(model) == "hazard"], `[[`, "operands"))
  is_filled <- if (length(rates)) (feeds(model, rates) & !names %in% model$guarded)[is_column]
  columns[is_filled] <- lapply(columns[is_filled], fill_from_next, problem$records$subject)
  own <- which(toupper(names[is_column]) %in% dose_items)
  finish <- with_terms
  if (is_nlmixr2(model)) {
    problem$uncarried <- c(own, which(toupper(names[is_column]) %in% toupper(model$nlmixr2$nocb)))
    finish <- with_referenced_terms
  }
  problem <- finish(problem, terms, model$distribution$operands, columns)
  problem$core$dose_columns <- own
  problem
}

#' Some of a problem's subjects as a problem; one chosen twice becomes two
#' @param problem List from `bind_data()`.
#' @param chosen Integer: subjects.
#' @noRd
take_subjects <- function(problem, chosen) {
  own <- split(seq_along(problem$rows), problem$records$subject)[chosen]
  problem <- with_records(problem, unlist(own, use.names = FALSE))
  problem$records$subject <- rep(seq_along(own), lengths(own))
  problem$records$covariates <- lapply(problem$records$covariates, `[`, chosen)
  problem$ids <- problem$ids[chosen]
  problem
}

#' A problem with other records, for the core alone to work on
#' @inheritParams take_subjects
#' @param taken Integer: the records that they are copies of.
#' @noRd
with_records <- function(problem, taken) {
  take <- function(values) if (is.list(values)) lapply(values, take) else values[taken]
  by_record <- names(problem$records) != "covariates"
  problem$records[by_record] <- take(problem$records[by_record])
  problem$rows <- problem$rows[taken]
  problem
}

#' Run a routine of the core on a problem
#' @inheritParams take_subjects
#' @param routine String.
#' @param settings List from `saem_control()`.
#' @param theta Named numbers: the whole vector.
#' @param ... Further elements of the routine's input.
#' @param at String: what `theta` is to the user.
#' @noRd
solve_problem <- function(
  problem,
  routine,
  theta,
  ...,
  settings = saem_control(),
  at = "these values"
) {
  order <- problem$core[["order"]]
  input <- list(model = problem$core, data = problem$records, ...)
  input$theta <- core_values(theta, problem)
  evaluate <- if (!is.null(problem$records$xidep)) {
    function_caller(problem$model, problem$records$xidep)
  }
  result <- call_core(routine, input, settings, evaluate, explain = function(failure) {
    if (failure$failure == "unsolved") {
      refuse_unsolved(problem, failure$unsolved, "simulated values")
    }
    if (failure$failure == "not_finite") explain_not_finite(problem, theta, failure$record, at)
  })
  if (is.null(order) || is.null(result[["inference"]])) {
    return(result)
  }
  result <- in_own_order(result, problem)
  if (is.null(problem$core[["scales"]])) {
    return(result)
  }
  on_reported_scales(result, problem, theta, routine != "mixed_evaluate")
}

#' What a problem leaves out
#' @inheritParams read_outcome
#' @param outcome List from `read_outcome()`.
#' @param is_kept Logical, one per subject.
#' @return Named numbers: `responses` and `subjects`, and any rows `marked` or `flagged`.
#' @noRd
count_left_out <- function(sheet, outcome, is_kept) {
  rows <- c(marked = outcome$marked, flagged = sum(sheet$is_flagged))
  has_rows <- tabulate(sheet$subject[!sheet$is_flagged], length(is_kept)) > 0
  c(responses = outcome$missing, subjects = sum(has_rows & !is_kept), rows[rows > 0])
}

#' Say what was left out
#' @param left_out Named numbers from `count_left_out()`.
#' @return String, empty if nothing was.
#' @noRd
describe_left_out <- function(left_out) {
  reasons <- c(
    flagged = "flagged with C",
    marked = "that `EVID` or `MDV` marks as no observation",
    responses = "with a missing response",
    subjects = "with no observation"
  )
  parts <- vapply(
    intersect(names(reasons), names(which(left_out > 0))),
    function(kind) {
      paste(
        counted(left_out[[kind]], if (kind == "subjects") "subject" else "row"),
        reasons[[kind]]
      )
    },
    ""
  )
  if (length(parts)) paste0("Left out: ", enumerate(parts), ".") else ""
}
