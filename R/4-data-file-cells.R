# Splitting a file's lines into the cells of its table. A "record" is one row of the file, which
# spans several lines if a quoted cell holds line breaks.

#' Split lines into records of cells
#' @param lines Character, in UTF-8.
#' @param sep String; a space stands for any run of spaces and tabs.
#' @param first Number: that of the first line in the file.
#' @return List. For each cell: its `text` and `record`. For each record: its first `line`, its
#'   `last`, its `width`, and whether it `is_open`, with a quotation that is not closed.
#' @noRd
tokenise <- function(lines, sep, first = 1) {
  blank <- if (sep == "\t") "[ ]*+" else "[ \t]*+"
  stops <- if (sep == " ") " \t\n" else paste0(sep, "\n")
  end <- if (sep == " ") "(?:[ \t]*+\n|[ \t]++)" else paste0(blank, "[", stops, "]")
  # Only a quote at the start of a cell opens a quotation, and none does so in a comment.
  comment <- paste0("(?<![^\n])(?=", comment_pattern, ")[^\n]*+\n")
  quoted_cell <- paste0(blank, "\"(?:[^\"\\\\]++|\"\"|\\\\\"(?!", end, ")|\\\\)*+\"", end)
  plain_cell <- paste0(blank, "[^", stops, "]*+", end)
  pattern <- paste(comment, quoted_cell, plain_cell, sep = "|")
  text <- paste0(lines, "\n", collapse = "")
  # Positions in bytes, since finding the nth character of a long text is slow.
  Encoding(text) <- "bytes"
  starts <- gregexpr(pattern, text, perl = TRUE, useBytes = TRUE)[[1]]
  ends <- starts + attr(starts, "match.length") - 1L
  breaks <- cumsum(nchar(lines, "bytes") + 1)
  is_last <- ends %in% breaks
  record <- cumsum(c(TRUE, is_last))[seq_along(ends)]
  raw <- substring(text, starts, ends - 1L)
  Encoding(raw) <- "UTF-8"
  distinct <- unique(raw)
  cells <- trimws(distinct)
  is_quoted <- grepl("(?s)^\".*\"$", cells, perl = TRUE)
  is_open <- startsWith(cells, "\"") & !is_quoted
  inner <- substr(cells[is_quoted], 2, nchar(cells[is_quoted]) - 1)
  cells[is_quoted] <- trimws(gsub("[\"\\\\]\"", "\"", inner))
  position <- match(raw, distinct)
  last <- match(ends[is_last], breaks) + first - 1
  list(
    text = cells[position],
    record = record,
    line = c(first, last + 1)[seq_along(last)],
    last = last,
    width = tabulate(record),
    is_open = seq_along(last) %in% record[is_open[position]]
  )
}

#' Find the header and the separator, as the pair with the highest `header_score()`
#' @param lines Character.
#' @param sep NULL or a string.
#' @return List: its first `line` and its `last`, the `sep` and the `names`.
#' @noRd
find_header <- function(lines, sep) {
  filled <- which(grepl("[^[:space:],;]", lines))
  if (!length(filled)) {
    abort("file", "The file is empty.")
  }
  lines <- lines[seq_len(max(utils::head(filled, 200)))]
  is_comment <- grepl(paste0("^", comment_pattern), lines, perl = TRUE)
  lines[is_comment] <- sub("^(\\s*\"?)[#@]+\\s*", "\\1", lines[is_comment])
  # Another mark may hide the header from NONMEM too. In ";ID;TIME" it is a separator.
  lines <- sub("^\\s*[;!*%]+\\s*(?=(?i:id|subj|time)[^;]*$)", "", lines, perl = TRUE)
  has_number <- grepl("(^|[\t;, ])\"?[-+]?[0-9.]+\"?([\t;, ]|$)", lines)
  candidates <- function(sep) {
    tokens <- tokenise(lines, sep)
    rows <- which(has_number[tokens$line] & !is_comment[tokens$line])
    Map(
      function(names, record) {
        line <- tokens$line[[record]]
        below <- tokens$width[rows[rows > record][1]]
        score <- header_score(names, below, is_comment[[line]])
        list(line = line, last = tokens$last[[record]], sep = sep, names = names, score = score)
      },
      split(gsub("\\s*\n\\s*", " ", tokens$text), tokens$record),
      seq_along(tokens$line)
    )
  }
  headers <- unlist(lapply(sep %||% separators, candidates), recursive = FALSE)
  field <- function(name) vapply(headers, `[[`, numeric(1), name)
  header <- headers[[order(-field("score"), field("line"))[[1]]]]
  if (header$score == 0) {
    abort(
      "file",
      "The file has no header: no line names its columns, such as ID, TIME, AMT and DV."
    )
  }
  header
}

#' How much a record looks like the header; zero if it cannot be the header
#' @param names Character: its cells.
#' @param below Number: the cells in the first row of numbers below it, or NA.
#' @param is_comment Flag.
#' @noRd
header_score <- function(names, below, is_comment) {
  known <- grepl(identifier_pattern, names, TRUE) | grepl("^(time|amt|dv|evid|mdv)$", names, TRUE)
  is_plausible <- length(names) > 1 &&
    any(nzchar(names)) &&
    all(parse_numbers(names[nzchar(names)])$is_text) &&
    (any(known) || !is_comment)
  # A title may name columns too, but seldom has as many cells as the data.
  fits <- isTRUE(below == length(names))
  is_plausible * (1 + 2 * fits + min(sum(known), 3) * 1.5 + 0.5 * !is_comment)
}

#' The table's cells as text
#' @param lines Character.
#' @param header List from `find_header()`.
#' @param ignore NULL or character: the argument of `read_pk_data()`.
#' @return List: `columns`, and each row's line in `numbers`.
#' @noRd
read_cells <- function(lines, header, ignore) {
  names <- header$names
  twice <- names[nzchar(names) & duplicated(names)]
  if (length(twice)) {
    abort("file", "The header (line {header$line}) has {ticked(twice[[1]])} twice.")
  }
  tokens <- tokenise(c(lines[-seq_len(header$last)], ""), header$sep, header$last + 1)
  tokens$source <- c(lines, "")[tokens$line]
  rows <- find_rows(tokens, header, lines[[header$line]], ignore)
  if (!length(rows)) {
    abort("file", "The file has no rows below its header (line {header$line}).")
  }
  # A C in front of the header may only hide it from NONMEM, and name no column.
  if (toupper(names[[1]]) == "C" && all(tokens$width[rows] == length(names) - 1)) {
    header$names <- names[-1]
  }
  check_quotations(tokens, rows, header, lines)
  header$names <- widened_header(tokens, rows, header)
  check_widths(tokens, rows, header)
  columns <- lapply(seq_along(header$names), function(column) nth_cells(tokens, column)[rows])
  list(columns = named_columns(stats::setNames(columns, header$names)), numbers = tokens$line[rows])
}

#' Each record's cell in one column; empty where it has none
#' @param tokens List from `tokenise()`, with each record's first line as its `source`.
#' @param column Number.
#' @noRd
nth_cells <- function(tokens, column) {
  cells <- tokens$text[cumsum(tokens$width) - tokens$width + column]
  replace(cells, tokens$width < column, "")
}

#' Stop if a quotation is not closed, or runs on over whole rows
#' @inheritParams is_flagged_with_c
#' @inheritParams read_cells
#' @noRd
check_quotations <- function(tokens, rows, header, lines) {
  holds_rows <- function(record) {
    unquoted <- gsub("\"", "", lines[tokens$line[[record]]:tokens$last[[record]]], fixed = TRUE)
    pieces <- tokenise(unquoted, header$sep)
    is_row <- pieces$width == length(header$names)
    sum(is_row & !parse_numbers(nth_cells(pieces, 1))$is_text) > 1
  }
  long <- rows[tokens$last[rows] > tokens$line[rows]]
  open <- c(rows[tokens$is_open[rows]], Filter(holds_rows, long))
  if (length(open)) {
    abort("file", "Line {tokens$line[[min(open)]]} opens a quotation that it does not close.")
  }
}

#' The columns' names, with "" for the cells that every row has beyond the header's
#' @inheritParams check_quotations
#' @noRd
widened_header <- function(tokens, rows, header) {
  names <- header$names
  extra <- unique(tokens$width[rows]) - length(names)
  is_in_row <- tokens$record %in% rows
  has_values <- any(nzchar(tokens$text[is_in_row & sequence(tokens$width) > length(names)]))
  # Decimal commas would add cells too, but not beside decimal points.
  may_be_decimal <- header$sep == "," && !any(grepl("^[-+]?[0-9]*[.][0-9]", tokens$text[is_in_row]))
  if (length(extra) > 1 || !has_values || may_be_decimal) {
    return(names)
  }
  if (extra == 1 && !anyDuplicated(nth_cells(tokens, 1)[rows])) {
    # `write.table()` quotes its row names and gives them no heading. Others could be identifiers.
    return(if (all(startsWith(tokens$source[rows], "\""))) c("", names) else names)
  }
  warn(
    "unnamed_column",
    "The header (line {header$line}) has {length(names)} names for {length(names) + extra} ",
    "columns. They were given to the first columns: check that none is missing in between."
  )
  c(names, character(extra))
}

#' Stop unless every row has the header's cells
#' @inheritParams check_quotations
#' @noRd
check_widths <- function(tokens, rows, header) {
  widths <- tokens$width[rows]
  wanted <- max(which(nzchar(header$names)))
  is_beyond <- sequence(tokens$width) > length(header$names) & nzchar(tokens$text)
  # Cells without a name may come from decimal commas, unless every line has them alike.
  is_wrong <- widths < wanted |
    rows %in% tokens$record[is_beyond] |
    (widths > wanted & length(unique(widths)) > 1 & header$sep == ",")
  if (any(is_wrong)) {
    first <- rows[is_wrong][[1]]
    abort(
      "ambiguous_file",
      "Line {tokens$line[[first]]} has {counted(tokens$width[[first]], 'cell')} but the header ",
      "has {wanted}: {quoted(substr(tokens$source[[first]], 1, 60))}. ",
      if (header$sep == "," && tokens$width[[first]] > wanted) {
        "Decimal commas need quotes or another separator. "
      },
      "Name every column, write `.` for a missing value, and begin a comment with `#`."
    )
  }
}

#' Columns that all have names. One without is named by its position, or dropped if it is empty.
#' @param columns Named list of character vectors.
#' @noRd
named_columns <- function(columns) {
  is_empty <- vapply(columns, function(cells) !any(nzchar(cells)), logical(1))
  # `write.csv()` leaves its row names without a heading.
  is_row_names <- seq_along(columns) == 1 & !anyDuplicated(columns[[1]])
  unnamed <- which(!nzchar(names(columns)) & !is_empty & !is_row_names)
  if (length(unnamed)) {
    names <- make.unique(c(names(columns), paste0("V", unnamed)))[-seq_along(columns)]
    names(columns)[unnamed] <- names
    inform("unnamed_column", "Columns without a name are called {ticked(names)}, by their places.")
  }
  columns[nzchar(names(columns))]
}

separators <- c("\t", ";", ",", " ")
identifier_pattern <- "^(id|subj(ect)?(_?id)?|usubjid|patient(_?id)?)$"
