# The data records that $DATA's RECORDS, IGNORE and ACCEPT leave.

# NM-TRAN compares with the first as text, and with the second as numbers.
text_operators <- c(.EQ. = "==", `==` = "==", `=` = "==", .NE. = "!=", `/=` = "!=")
number_operators <- c(
  c(.EQN. = "==", .NEN. = "!=", .GT. = ">", .GE. = ">=", .LT. = "<", .LE. = "<="),
  c(`>` = ">", `>=` = ">=", `<` = "<", `<=` = "<=")
)

#' The `fields` that RECORDS lets NM-TRAN read: a number of them, or until an item changes
#' @param fields List: the `fields`.
#' @param items Table from `read_input()`.
#' @param options Table from `data_options()`.
#' @noRd
first_records <- function(fields, items, options) {
  for (option in options_named(options, "RECORDS")) {
    label <- sub("^(IR|INDREC|INDIVIDUALRECORD)$", "ID", toupper(option$value))
    position <- item_position(label, items)
    is_read <- if (is.na(position)) {
      seq_along(fields$numbers) <= option_number(option)
    } else {
      cumsum(!fields$cells[, position] %in% fields$cells[, position][1]) == 0
    }
    fields <- field_rows(fields, is_read)
  }
  fields
}

#' The `fields` that meet none of IGNORE's conditions, or one of ACCEPT's
#' @inheritParams first_records
#' @noRd
filter_fields <- function(fields, items, options) {
  lists <- Filter(
    function(option) option$name == "ACCEPT" || nchar(option$value) > 1,
    options_named(options, c("IGNORE", "ACCEPT"))
  )
  kinds <- unique(vapply(lists, `[[`, "", "name"))
  if (length(kinds) > 1) {
    refuse_in(lists[[length(lists)]], "lists of IGNORE and of ACCEPT cannot be used together.")
  }
  is_accept <- identical(kinds, "ACCEPT")
  is_met <- logical(length(fields$numbers))
  for (condition in unlist(lapply(lists, read_conditions, items), recursive = FALSE)) {
    if (fields$unit == "row" && anyNA(fields$cells[, condition$position])) {
      inform("nonmem_data", "`data` lacks the item of {ticked(condition$text)}: it drops no row.")
      is_met <- is_met | is_accept
      next
    }
    # A record that an earlier condition has decided may have text where a later one needs a number.
    is_met[!is_met] <- meets_condition(condition, field_rows(fields, !is_met))
  }
  field_rows(fields, is_met == is_accept)
}

#' The conditions of a list such as `(SEX.EQ.'F', AGE > 60)`
#' @param option A row of `data_options()`.
#' @inheritParams first_records
#' @return List. Each has its `text`, its item's `position`, its `operator` and its `value`.
#' @noRd
read_conditions <- function(option, items) {
  pattern <- paste0(
    "([A-Za-z]\\w*+)\\s*+([.][A-Za-z]{2,3}[.]|[=/<>]=|[=<>]|(?<=\\s))\\s*+",
    "(\"[^\"]*\"|'[^']*'|[^\\s,()]++)"
  )
  text <- option$value
  found <- regmatches(text, gregexpr(pattern, text, perl = TRUE))[[1]]
  if (!length(found) || !grepl("^[(][,[:space:]]*[)]$", gsub(pattern, "", text, perl = TRUE))) {
    refuse_in(
      option,
      "{option$name} needs a list of conditions such as `(ID.EQ.3, AGE.GT.60)`",
      if (option$name == "IGNORE") " or one character",
      ", not {ticked(text)}."
    )
  }
  lapply(regmatches(found, regexec(pattern, found, perl = TRUE)), function(parts) {
    position <- item_position(toupper(parts[[2]]), items)
    operator <- if (nzchar(parts[[3]])) toupper(parts[[3]]) else "="
    value <- sub("^([\"'])(.*)\\1$", "\\2", parts[[4]])
    if (is.na(position)) {
      refuse_in(option, "{ticked(parts[[2]])} is not an item of $INPUT.")
    }
    if (grepl("[.](AND|OR)[.]", toupper(parts[[4]]))) {
      refuse_in(option, "a list has no .AND. or .OR.: a comma between its conditions means \"or\".")
    }
    is_numeric <- operator %in% names(number_operators) && !is.na(field_numbers(value))
    if (!is_numeric && !operator %in% names(text_operators)) {
      refuse_in(option, "{ticked(parts[[1]])} is not a comparison of texts or of numbers.")
    }
    list(text = parts[[1]], position = position, operator = operator, value = value)
  })
}

#' Whether each record meets a condition
#' @param condition List from `read_conditions()`.
#' @inheritParams first_records
#' @noRd
meets_condition <- function(condition, fields) {
  cells <- fields$cells[, condition$position]
  cells[is.na(cells)] <- "."
  numbers <- field_numbers(cells)
  number <- field_numbers(condition$value)
  if (condition$operator %in% names(number_operators)) {
    for (row in which(is.na(numbers))) {
      refuse_record(
        fields,
        row,
        "{ticked(condition$text)} needs a number, not {quoted(cells[row])}."
      )
    }
    return(match.fun(number_operators[[condition$operator]])(numbers, number))
  }
  is_equal <- cells == condition$value
  is_respelt <- !is_equal & (numbers == number) %in% TRUE & cells != "." & condition$value != "."
  if (fields$unit == "row") {
    # A data frame does not keep the spelling of its numbers.
    is_equal <- is_equal | is_respelt
  } else if (any(is_respelt)) {
    first <- which(is_respelt)[[1]]
    warn(
      "nonmem_data",
      "{ticked(condition$text)} compares texts, as in NONMEM, so {quoted(cells[[first]])} in ",
      "{record_place(fields, first)} is not {quoted(condition$value)}. ",
      ".EQN. and .NEN. compare numbers."
    )
  }
  is_equal == (text_operators[[condition$operator]] == "==")
}
