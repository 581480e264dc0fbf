# What a stream's $TABLE records ask for, and reading the tables that NONMEM wrote.

# An abbreviation stands for the first of these that it begins.
table_flags <- c(
  c("PRINT", "NOPRINT", "NOHEADER", "ONEHEADER", "ONEHEADERALL", "ONEHEADERPERFILE", "NOTITLE"),
  c("NOLABEL", "FIRSTONLY", "FIRSTRECORDONLY", "FIRSTRECONLY", "LASTONLY", "FIRSTLASTONLY"),
  c("FORWARD", "NOFORWARD", "APPEND", "NOAPPEND", "UNCONDITIONAL", "CONDITIONAL", "OMITTED"),
  c("WRESCHOL", "BY", "EXCLUDE_BY")
)
table_settings <- c(
  c("FILE", "FORMAT", "LFORMAT", "RFORMAT", "IDFORMAT", "NOSUB", "PARAFILE", "ESAMPLE", "SEED"),
  c("CLOCKSEED", "RANMETHOD", "VARCALC", "FIXEDETAS", "NPDTYPE", "INTERPTYPE")
)
appended_items <- c("DV", "PRED", "RES", "WRES")

# The items that NONMEM computes itself, by what they are.
diagnostic_names <- list(
  population = c("PRED", "NPRED", "PREDI", "IPRD", "NIPRED", "IPREDI"),
  population_residual = c("RES", "NRES", "RESI", "IRS", "NIRES", "IRESI"),
  population_scaled = c("IWRS", "NIWRES", "IWRESI"),
  population_weighted = c("WRES", "NWRES", "WRESI"),
  conditional = c("CPRED", "CPREDI"),
  conditional_residual = c("CRES", "CRESI"),
  conditional_weighted = c("CWRES", "CWRESI"),
  individual = c("CIPRED", "CIPREDI"),
  individual_residual = c("CIRES", "CIRESI"),
  individual_scaled = c("CIWRES", "CIWRESI"),
  simulated = "EPRED",
  simulated_residual = "ERES",
  npd = "NPD",
  npde = "NPDE",
  objective = "OBJI"
)

#' The layouts of the tables that a stream writes to files
#' @param stream List from `split_stream()`.
#' @return List. Each has the table's `number`, `file`, `format` (or NA) and `flags`; its `items`,
#'   named by their headings; and its `record` and `line`.
#' @noRd
table_layouts <- function(stream) {
  code <- lapply(records_named(stream, c("INPUT", "PK", "DES", "ERROR", "PRED")), `[[`, "text")
  # A name such as WRES or FORM is an item before it is an option's abbreviation.
  variables <- c("WRES", toupper(unlist(strsplit(as.character(unlist(code)), "\\W+"))))
  etas <- eta_count(stream)
  input <- read_input(stream)$items
  appended <- c(input$written[item_position("DV", input)], appended_items[-1])
  layout <- function(record, number) {
    options <- record_options(list(record))
    has_value <- !is.na(options$value)
    settings <- replace(full_word(options$name, table_settings), !has_value, NA)
    flags <- replace(full_word(options$name, table_flags), options$name %in% variables, NA)
    # What follows BY orders the rows, and what follows EXCLUDE_BY leaves some out.
    is_item <- is.na(settings) & is.na(flags) & cumsum(flags %in% c("BY", "EXCLUDE_BY")) == 0
    items <- unlist(unname(Map(table_items, options$word, options$value, etas)[is_item]))
    if (!"NOAPPEND" %in% flags) {
      items <- c(items[!items %in% appended_items[-1]], stats::setNames(appended_items, appended))
    }
    list(
      number = number,
      file = base_name(options$value[match("FILE", settings)]),
      format = options$value[match("FORMAT", settings)],
      flags = sub("^FIRSTREC.*", "FIRSTONLY", stats::na.omit(c(flags, settings))),
      items = items,
      record = "TABLE",
      line = record$lines[[1]]
    )
  }
  records <- records_named(stream, "TABLE")
  layouts <- Map(layout, records, seq_along(records))
  Filter(function(layout) !is.na(layout$file) && !"OMITTED" %in% layout$flags, layouts)
}

#' The number of a stream's etas
#' @inheritParams table_layouts
#' @noRd
eta_count <- function(stream) {
  length(unlist(lapply(read_covariance_blocks(stream, "OMEGA"), `[[`, "index")))
}

#' The items that one entry of $TABLE stands for, named by their headings
#' @param word,value Strings, as in `CL`, `ETA(1)`, `ETAS(1:LAST)` or `IPRE=CIPRED`.
#' @param etas Number of etas.
#' @noRd
table_items <- function(word, value, etas) {
  is_range <- grepl("^[(]([0-9 ,:]|TO|BY|LAST)+[)]$", toupper(value))
  if (toupper(word) %in% c("ETA", "ETAS") && is_range) {
    ranges <- strsplit(gsub("LAST", etas, toupper(value)), ",")[[1]]
    index <- unlist(lapply(ranges, etas_in_range, etas))
    return(stats::setNames(eta_names(index), sprintf(c("ETA%d", "ET%d")[1 + (index > 9)], index)))
  }
  if (is.na(value) || startsWith(value, "(")) {
    heading <- paste0(word, if (!is.na(value)) gsub(" ", "", value))
    item <- sub("^ET(?:A|(?=[0-9]{2}))([0-9]+)$", "ETA(\\1)", toupper(heading), perl = TRUE)
    return(stats::setNames(item, heading))
  }
  sides <- if (toupper(word) %in% unlist(diagnostic_names)) c(word, value) else c(value, word)
  stats::setNames(toupper(sides[[1]]), sides[[2]])
}

#' The numbers of the etas in a range such as `2`, `1:4` or `1 TO 5 BY 2`
#' @param text String.
#' @inheritParams table_items
#' @noRd
etas_in_range <- function(text, etas) {
  numbers <- as.double(regmatches(text, gregexpr("[0-9]+", text))[[1]])
  last <- numbers[min(2, length(numbers))][1]
  step <- c(numbers[-(1:2)], 1)[[1]]
  all <- seq_len(etas)
  which(all >= numbers[1] & all <= last & (all - numbers[1]) %% step == 0)
}

#' The records that a table has
#' @param layout List: one of `table_layouts()`.
#' @param data Data frame from `nonmem_data()`.
#' @noRd
tabled_rows <- function(layout, data) {
  is_first <- is_first_record(data)
  is_last <- c(is_first[-1], TRUE)
  wants <- function(flag) any(c(flag, "FIRSTLASTONLY") %in% layout$flags)
  is_all <- !wants("FIRSTONLY") && !wants("LASTONLY")
  which(is_all | (is_first & wants("FIRSTONLY")) | (is_last & wants("LASTONLY")))
}

#' The tables of a stream that lie in a folder, by their files' names, with upper-case headings
#'
#' Runs often share the name of a table, so one that does not show the data's records is left out.
#' @inheritParams table_layouts
#' @param folder String.
#' @param data NULL, or the data frame from `nonmem_data()`.
#' @noRd
read_tables <- function(stream, folder, data) {
  layouts <- table_layouts(stream)
  files <- vapply(layouts, `[[`, "", "file")
  is_usable <- function(layout) !any(c("BY", "EXCLUDE_BY") %in% layout$flags)
  layouts <- Filter(
    is_usable,
    stats::setNames(layouts, files)[!files %in% files[duplicated(files)]]
  )
  read <- function(layout) {
    path <- files_named(folder, layout$file)
    if (!length(path)) {
      return(NULL)
    }
    table <- read_number_table(read_output_lines(path[[1]]), names(layout$items))
    names(table) <- toupper(names(table))
    if (is.null(data)) {
      return(table)
    }
    rows <- tabled_rows(layout, data)
    shown <- intersect(c("ID", "DV"), intersect(names(table), names(data)))
    if (
      nrow(table) == length(rows) &&
        all(unlist(Map(are_written, table[shown], data[rows, shown, drop = FALSE])))
    ) {
      return(structure(table, rows = rows))
    }
    warn(
      "nonmem_results",
      "The table {quoted(layout$file)} has other records than the data, and is not used."
    )
    NULL
  }
  compact(lapply(layouts, read))
}

#' A table of numbers as NONMEM writes them, with any separator and with headings repeated or absent
#'
#' A long row may take several lines. What is no number is NA, and a last row that was cut off is
#' left out.
#' @param lines Character.
#' @param names Character: the columns, if no line names them.
#' @noRd
read_number_table <- function(lines, names = character()) {
  lines <- gsub(
    "[(](\\w+),(\\w+)[)]",
    "(\\1~\\2)",
    lines[!startsWith(lines, "TABLE NO.")],
    perl = TRUE
  )
  lines <- gsub("[,;|\t\"]", " ", lines, perl = TRUE)
  has_numbers <- grepl("(^| )([-+.0-9]|NaN\\b)", lines, perl = TRUE)
  words <- function(lines) scan(text = lines, what = "", quote = "", quiet = TRUE)
  headings <- chartr("~", ",", words(lines[cumsum(has_numbers) == 0]))
  names <- if (length(headings)) headings else names
  cells <- words(lines[has_numbers])
  numbers <- suppressWarnings(as.double(cells))
  numbers[!is.finite(numbers)] <- field_numbers(cells[!is.finite(numbers)])
  count <- if (length(names)) length(cells) %/% length(names) else 0
  matrix <- matrix(numbers[seq_len(count * length(names))], count, length(names), byrow = TRUE)
  list2DF(stats::setNames(matrix_columns(matrix), names), count)
}
