# NM-TRAN's translation of clock times and dates, and $DATA's TRANSLATE.

# The order of the year, month and day under each of the date's names.
date_orders <- list(DATE = c(3, 1, 2), DAT1 = c(3, 2, 1), DAT2 = c(1, 2, 3), DAT3 = c(1, 3, 2))

#' The cells of TIME or II as numbers, with clock times as hours; NA where they are neither
#' @param text Character.
#' @noRd
item_hours <- function(text) {
  is_clock <- grepl("^-?[0-9]*:[0-5][0-9](:[0-5][0-9])?$", text)
  replace(field_numbers(text), is_clock, clock_hours(sub("^(-?):", "\\10:", text[is_clock])))
}

#' Items whose TIME and II are those that NONMEM is given
#'
#' NM-TRAN writes what it has computed with two decimals, unless TRANSLATE asks for more.
#' @param values Named list of the items' numbers.
#' @param fields List: the `fields`.
#' @param items Table from `read_input()`.
#' @param options Table from `data_options()`.
#' @noRd
translate_times <- function(values, fields, items, options) {
  scales <- read_translations(options, items)
  if (length(scales) && fields$unit == "row") {
    inform(
      "nonmem_data",
      "{ticked(names(scales))} of `data` was divided, as $DATA's TRANSLATE asks."
    )
  }
  for (name in intersect(c("TIME", "II"), names(values))) {
    is_computed <- grepl(":", fields$cells[, item_position(name, items)], fixed = TRUE)
    if (name == "TIME" && (any(is_computed) || any(items$name %in% date_items))) {
      values$TIME <- relative_times(values, fields, items, options)
      is_computed <- TRUE
    }
    scale <- scales[[name]] %||% list(divisor = 1, digits = 2)
    is_computed <- is_computed | name %in% names(scales)
    computed <- sprintf("%.*f", scale$digits, values[[name]][is_computed] / scale$divisor)
    values[[name]][is_computed] <- as.double(computed)
  }
  values
}

#' What TRANSLATE divides TIME and II by, as in `(TIME/24, II/24/4)`
#' @inheritParams translate_times
#' @return List by item, of the `divisor` and the `digits` after the point.
#' @noRd
read_translations <- function(options, items) {
  scales <- list()
  pattern <- "^(\\w+)/([0-9]*[.]?([0-9]*))(?:/([0-9]{1,2}))?$"
  for (option in options_named(options, "TRANSLATE")) {
    text <- gsub("\\s*/\\s*", "/", toupper(option$value))
    for (entry in Filter(nzchar, strsplit(text, "[(),[:space:]]+")[[1]])) {
      parts <- regmatches(entry, regexec(pattern, entry, perl = TRUE))[[1]]
      name <- items$name[item_position(parts[2], items)]
      divisor <- field_numbers(parts[3])
      if (!name %in% c("TIME", "II") || !isTRUE(divisor > 0)) {
        refuse_in(option, "TRANSLATE divides TIME or II, as in `TIME/24`, not {ticked(entry)}.")
      }
      digits <- if (nzchar(parts[[5]])) as.integer(parts[[5]]) else nchar(parts[[4]])
      scales[[name]] <- list(divisor = divisor, digits = if (digits == 0) 2 else min(digits, 12))
    }
  }
  scales
}

#' The hours since each individual's first record
#' @inheritParams translate_times
#' @noRd
relative_times <- function(values, fields, items, options) {
  is_origin <- is_first_record(values)
  since_origin <- function(x) x - x[is_origin][cumsum(is_origin)]
  position <- which(items$name %in% date_items)
  if (length(position) > 1) {
    refuse_in(table_rows(items, position[[2]]), "only one item can be the date.")
  }
  if (!length(position)) {
    return(since_origin(values$TIME))
  }
  last20 <- c(50, vapply(options_named(options, "LAST20"), option_number, numeric(1)))
  text <- fields$cells[, position]
  read <- function(year) {
    since_origin(item_days(text, items$name[[position]], last20[[length(last20)]], year))
  }
  days <- read(year = 2000)
  for (row in which(is.na(days))) {
    refuse_record(
      fields,
      row,
      "{quoted(text[[row]])} is not a date in the order of {items$name[[position]]}: ",
      "{enumerate(c('year', 'month', 'day')[order(date_orders[[items$name[[position]]]])])}."
    )
  }
  for (row in which(days != read(year = 2001) & !anyNA(read(year = 2001)))) {
    refuse_record(fields, row, "the days up to {quoted(text[[row]])} depend on its year. Add it.")
  }
  24 * days + since_origin(values$TIME)
}

#' Dates as numbers of days, NA where they are none. Numbers alone are those of days.
#' @param text Character.
#' @param name String: the date's name in $INPUT.
#' @param last20 Number: the last two-digit year that falls after 1999.
#' @param year Number: the year of a date that has none.
#' @noRd
item_days <- function(text, name, last20, year) {
  order <- date_orders[[name]]
  read <- function(parts) {
    if (length(parts) == 2) {
      parts <- append(parts, year, after = order[[1]] - 1)
    }
    # A year of four digits in front is R's own way to write a date, under any name.
    is_iso <- order[[1]] == 3 && isTRUE(parts[1] > 999)
    date <- if (is_iso) parts else parts[order]
    century <- if (isTRUE(date[[1]] > 99)) 0 else 1900 + 100 * (date[[1]] <= last20)
    sprintf("%.0f-%.0f-%.0f.", century + date[[1]], date[[2]], date[[3]])
  }
  distinct <- unique(text)
  is_day <- grepl("^[-+]?[0-9]{1,5}([.]0*)?$", distinct)
  is_calendar <- !is_day & grepl("^[0-9]{1,4}([^0-9][0-9]{1,4}){1,2}$", distinct)
  days <- ifelse(is_day & !any(is_calendar), field_numbers(distinct), NA)
  dates <- vapply(lapply(strsplit(distinct[is_calendar], "[^0-9]"), as.double), read, "")
  days[is_calendar] <- as.double(as.Date(dates, "%Y-%m-%d."))
  days[match(text, distinct)]
}
