# Last observation carried forward, for covariates in differential equations. Between two records
# the core uses the later record's values, so the equations are given columns shifted by one record.

#' A graph whose equations see carried covariates and the history of the doses
#' @param bound List: `terms` with no symbols left, their `outputs`, and the `columns` that they
#'   read, with a number per record. Columns that are the data's have their names.
#' @param problem List from `bind_data()`.
#' @return List, as `bound`.
#' @noRd
with_carried_values <- function(bound, problem) {
  terms <- bound$terms
  columns <- bound$columns <- columns_of_added(bound$columns, problem)
  records <- problem$records
  rules <- problem$model$data_rules
  is_carried <- logical(length(columns))
  if (rules$carry == "forward") {
    firsts <- match(records$subject, records$subject)
    is_carried <- vapply(columns, \(values) any(values != values[firsts], na.rm = TRUE), NA)
    is_carried[toupper(names(columns)) %in% c(dose_items, toupper(rules$backward_columns))] <- FALSE
  }
  if (!"d/dt" %in% terms$op || !any(is_carried, terms$op %in% history_terms)) {
    return(bound)
  }
  check_lag_of_history(problem, bound, is_carried)
  graph <- new_graph()
  add_column <- function(values) {
    columns <<- c(columns, list(values))
    add_term(graph, "column", value = length(columns))
  }
  is_fresh <- starts_empty(records)
  shifted <- function(values) add_column(values[seq_along(values) - !is_fresh])
  of_part <- function(is_part) unlist(terms$operands[is_part])
  lags <- copy_terms(graph, terms, of_part(terms$op == "alag"), function(at) NULL)
  lags <- stats::setNames(lags[of_part(terms$op == "alag")], terms$value[terms$op == "alag"])
  closed <- match(rules$backward_states, problem$model$statements$states)
  is_slope <- terms$op == "d/dt" & !terms$value %in% closed
  history <- history_writer(graph, problem, lags, shifted)
  between <- copy_terms(graph, terms, of_part(is_slope), function(at) {
    if (terms$op[[at]] %in% history_terms) {
      history(terms$op[[at]], terms$value[[at]])
    } else if (terms$op[[at]] == "column" && is_carried[[terms$value[[at]]]]) {
      shifted(columns[[terms$value[[at]]]])
    }
  })
  history <- history_writer(graph, problem, lags, add_column)
  plain <- terms
  plain$operands[is_slope] <- list(integer())
  copies <- copy_terms(graph, plain, bound$outputs, function(at) {
    if (is_slope[[at]]) {
      add_term(graph, "d/dt", between[terms$operands[[at]]], terms$value[[at]])
    } else if (terms$op[[at]] %in% history_terms) {
      history(terms$op[[at]], terms$value[[at]])
    }
  })
  pruned <- prune_graph(graph, stats::setNames(copies[bound$outputs], names(bound$outputs)))
  list(terms = pruned$terms, outputs = pruned$outputs, columns = columns)
}

#' Stop if a lag changes between doses, since their history takes the lag from the latest row
#' @inheritParams with_carried_values
#' @param is_carried Logical, one per column.
#' @noRd
check_lag_of_history <- function(problem, bound, is_carried) {
  terms <- bound$terms
  is_read <- terms_needed(terms, which(terms$op == "alag")) & any(terms$op %in% history_terms)
  read <- intersect(terms$value[is_read & terms$op == "column"], which(is_carried))
  steps <- lapply(bound$columns[read], function(values) diff(values) != 0)
  is_change <- c(FALSE, Reduce(`|`, steps, FALSE) & diff(record_periods(problem)) == 0)
  refuse_rows(
    problem$sheet,
    problem$records$row[which(is_change & !gives_dose(problem))],
    "unsupported",
    "A column that gives a lag changes between doses,",
    " With `tad()` and its kin that is not supported: let it change on a dose's row."
  )
}
