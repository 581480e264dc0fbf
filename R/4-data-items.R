# Finding and reading NONMEM's data items, such as `TIME` and `AMT`, whose names may be in any case.

#' The positions of the columns that have one of some names, in any case
#' @param data Data frame or list.
#' @param items Character.
#' @noRd
columns_like <- function(data, items) {
  names <- attr(data, "names")
  # Most items are absent, and comparing lengths shows that much faster than `toupper()` does.
  found <- seq_along(names)[nchar(names, "bytes") %in% nchar(items, "bytes")]
  if (length(found)) found[toupper(valid_text(names[found])) %in% toupper(items)] else found
}

#' A column of the dosing records, in any letter case
#' @param data Data frame.
#' @param name String, in capitals.
#' @return String: its name in the data; NULL if it is not there.
#' @noRd
find_item <- function(data, name) {
  found <- columns_like(data, name)
  if (!length(found)) {
    return(NULL)
  }
  if (length(unique(unclass(data)[found])) > 1) {
    abort("dosing", "The columns {ticked(names(data)[found])} could each be {name}. Keep one.")
  }
  names(data)[[found[[1]]]]
}

#' The column that has a name, exactly or else in another letter case; NULL if there is none
#' @param data Data frame.
#' @param ... Strings: the names to try, in turn.
#' @noRd
first_column <- function(data, ...) {
  for (name in c(...)) {
    found <- if (name %in% names(data)) name else find_item(data, name)
    if (!is.null(found)) {
      return(found)
    }
  }
}

#' A column's values as lower-case text, with "0" for what is missing
#' @inheritParams unread_item
#' @param name String.
#' @noRd
item_labels <- function(sheet, name) {
  values <- as_utf8(as.character(sheet$data[[name]]))
  distinct <- unique(values)
  parsed <- parse_numbers(distinct)
  labels <- ifelse(parsed$is_text, tolower(trimws(distinct)), as.character(parsed$numbers))
  replace(labels, is.na(labels), "0")[match(values, distinct)]
}

#' One dosing column as numbers, NA where it is missing or its row is flagged
#' @param sheet List from `new_sheet()`.
#' @param item String, in capitals.
#' @noRd
read_item <- function(sheet, item) {
  name <- find_item(sheet$data, item)
  if (is.null(name)) {
    return(rep(NA_real_, nrow(sheet$data)))
  }
  values <- as_numbers(sheet$data[[name]], name, sheet, !sheet$is_flagged)
  check_finite(values, name, sheet, !sheet$is_flagged & (item == "TIME" | !is.na(values)))
  replace(values, sheet$is_flagged, NA)
}

# Columns that describe a dose. An additional dose takes their values from the dose's row.
dose_items <- c("AMT", "CMT", "ADM", "EVID", "MDV", "RATE", "TINF", "DUR", "II", "ADDL", "SS")

#' Convert `values` to the unit of `like`, if both have a unit
#' @param values,like Vectors.
#' @noRd
in_unit_of <- function(values, like) {
  if (!is.null(unit_of(values)) && identical(class(values), class(like))) {
    units(values) <- units(like)
  }
  values
}

#' A column's unit as text, or NULL
#' @param values Vector.
#' @noRd
unit_of <- function(values) {
  if (inherits(values, c("difftime", "units"))) as.character(units(values))
}

#' The column of a NONMEM item, unless the model reads that column as an ordinary variable
#' @inheritParams has_dosing
#' @param sheet List from `new_sheet()`.
#' @param item String, in capitals.
#' @return String: its name in the data; NULL if there is none.
#' @noRd
unread_item <- function(model, sheet, item) {
  if (length(columns_like(sheet$data, item))) {
    find_item(unclass(sheet$data)[!names(sheet$data) %in% model_columns(model)], item)
  }
}
