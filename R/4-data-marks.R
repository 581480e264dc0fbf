# Columns that mark rows, whatever the formula: EVID, MDV and C, and marks that a model ignores.

#' Whether each row may be an observation, by its flag, EVID and MDV
#' @inheritParams unread_item
#' @param items NULL, or the list from `read_items()`.
#' @noRd
eligible_rows <- function(sheet, items) {
  if (is.null(items)) {
    if (sheet$as_released || !length(columns_like(sheet$data, c("EVID", "MDV")))) {
      return(!sheet$is_flagged)
    }
    items <- lapply(c(EVID = "EVID", MDV = "MDV"), function(item) {
      values <- read_item(sheet, item)
      replace(values, is.na(values), 0)
    })
    is_wrong <- items$EVID < 0 | items$EVID != round(items$EVID)
    refuse_rows(sheet, is_wrong, "dosing", "`EVID` is not a kind of record, such as 0 or 1,")
    refuse_rows(sheet, !items$MDV %in% 0:1, "dosing", "`MDV` is not 0 or 1")
  }
  items$EVID == 0 & items$MDV == 0 & !sheet$is_flagged
}

#' Mention the rows that an unread column marks
#' @inheritParams unread_item
#' @param items Character: the column's possible names, in capitals.
#' @param is_marked Function of `item_labels()` that gives a flag per row.
#' @param what,advice Strings.
#' @param is_fatal Flag: stop, rather than warn.
#' @noRd
mention_marks <- function(model, sheet, items, is_marked, what, advice, is_fatal = FALSE) {
  for (name in unlist(lapply(items, unread_item, model = model, sheet = sheet))) {
    rows <- is_marked(item_labels(sheet, name))
    if (is_fatal) {
      refuse_rows(sheet, rows, "unsupported", paste(ticked(name), what), advice)
    } else if (any(rows)) {
      place <- paste0(ticked(name), " ", what, " in ", at_rows(sheet, rows))
      warn("unused_column", "{place}. The model does not use this column.{advice}")
    }
  }
}

#' Warn if the observations are of several endpoints; with dosing records, stop
#' @inheritParams unread_item
#' @param observed Logical, one per row.
#' @noRd
check_one_endpoint <- function(model, sheet, observed) {
  if (model_family(model) == "endpoints") {
    return(invisible())
  }
  syntax <- wording(model, "endpoints", "`endpoints()`")
  mention_marks(
    model,
    sheet,
    endpoint_items,
    function(labels) observed & labels != labels[observed][1],
    "marks several endpoints; a second is",
    paste0(" Give each its own model with ", syntax, ", or keep the rows of one."),
    is_fatal = has_dosing(model)
  )
}

#' Mention the columns whose usual meaning a fit ignores
#' @inheritParams check_one_endpoint
#' @param outcome List from `read_outcome()`.
#' @noRd
check_unused_marks <- function(model, sheet, outcome) {
  if (!length(columns_like(sheet$data, c(endpoint_items, "CENS", "AMT", "LIMIT")))) {
    return(invisible())
  }
  observed <- outcome$observed
  is_set <- function(labels) observed & !labels %in% c("0", "false", "no")
  check_one_endpoint(model, sheet, observed)
  mention_marks(
    model,
    sheet,
    "CENS",
    function(labels) is_set(labels) & outcome$censoring == 0,
    "marks censoring",
    paste0(" Give the model `censored = ", quoted(unread_item(model, sheet, "CENS")), "`."),
    is_fatal = has_dosing(model) && !has_censoring(model)
  )
  marks <- c(find_item(sheet$data, "EVID"), find_item(sheet$data, "MDV"))
  if (!has_dosing(model) && is.null(marks)) {
    mention_marks(
      model,
      sheet,
      "AMT",
      # An amount that stands on every row is a covariate.
      function(labels) is_set(labels) & outcome$response == 0 & any(observed & !is_set(labels)),
      "gives a dose beside a response of zero",
      " These rows were fitted as observations; `EVID` 1 would leave them out."
    )
  }
  mention_unused_limit(model, sheet, outcome$censoring, observed)
}
