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
  columns <- bound$columns
  records <- problem$records
  rules <- problem$model$data_rules
  is_carried <- logical(length(columns))
  if (rules$carry == "forward") {
    is_carried <- vapply(columns, \(values) any(varies_within(values, records$subject)), NA)
    is_carried[toupper(names(columns)) %in% c(dose_items, toupper(rules$backward_columns))] <- FALSE
  }
  if (!"d/dt" %in% terms$op || !any(is_carried, terms$op %in% history_terms)) {
    return(bound)
  }
  check_dose_timing(problem, bound, is_carried)
  graph <- new_graph()
  add_column <- function(values) {
    columns <<- c(columns, list(values))
    add_term(graph, "column", value = length(columns))
  }
  events <- records$events
  is_fresh <- starts_empty(records)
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
  closed <- match(rules$backward_states, problem$model$statements$states)
  is_slope <- terms$op == "d/dt" & !terms$value %in% closed
  between <- version(of_part(is_slope), shifted, function(k) shifted(columns[[k]]))
  # The core gives an additional dose the next record's values, so earlier times need the shift.
  is_share <- terms$op == "f" & any(events$additional > 0)
  given <- version(of_part(is_share), NULL, function(k) {
    is_early <- add_term(graph, "<", c(add_term(graph, "time"), add_column(events$time)))
    choices <- c(shifted(columns[[k]]), add_term(graph, "column", value = k))
    add_term(graph, "ifelse", c(is_early, choices))
  })
  history <- history_writer(graph, problem, lags, add_column)
  plain <- terms
  plain$operands[is_slope | is_share] <- list(integer())
  copies <- copy_terms(graph, plain, bound$outputs, function(at) {
    if (is_slope[[at]] || is_share[[at]]) {
      source <- if (is_slope[[at]]) between else given
      add_term(graph, terms$op[[at]], source[terms$operands[[at]]], terms$value[[at]])
    } else if (terms$op[[at]] %in% history_terms) {
      history(terms$op[[at]], terms$value[[at]])
    }
  })
  pruned <- prune_graph(graph, stats::setNames(copies[bound$outputs], names(bound$outputs)))
  list(terms = pruned$terms, outputs = pruned$outputs, columns = columns)
}

#' Stop or warn if a column that gives a lag, rate or duration changes between doses
#' @inheritParams with_carried_values
#' @param is_carried Logical, one per column.
#' @noRd
check_dose_timing <- function(problem, bound, is_carried) {
  terms <- bound$terms
  events <- problem$records$events
  is_read <- terms_needed(terms, which(terms$op %in% c("alag", "rate", "dur")))
  read <- intersect(terms$value[is_read & terms$op == "column"], which(is_carried))
  period <- record_periods(problem)
  steps <- lapply(bound$columns[read], function(values) diff(values) != 0)
  is_change <- c(FALSE, Reduce(`|`, steps, FALSE) & diff(period) == 0) & events$amount == 0
  rows <- problem$records$row
  # The history of the doses takes its lag from the latest row, not from the dose's row.
  refuse_rows(
    problem$sheet,
    rows[is_change & any(terms$op %in% history_terms)],
    "unsupported",
    "A column that gives a lag, rate or duration changes between doses,",
    " With `tad()` and its kin that is not supported: let it change on a dose's row."
  )
  ends <- ifelse(events$additional > 0, events$time + events$interval * events$additional, -Inf)
  is_within <- is_change & events$time < stats::ave(ends, period, FUN = cummax)
  if (any(is_within)) {
    warn(
      "dosing",
      "A column that gives a lag, rate or duration changes between additional doses, ",
      "in {at_rows(problem$sheet, sort(rows[is_within]))}. They keep the value of their own row, ",
      "which {problem$model$data_rules$program} may not."
    )
  }
}
