#' Read a NONMEM- or Monolix-style table
#'
#' Reads a text table of doses and observations, however it was saved, with [data.table::fread()].
#' Where the file could mean two things, the error names the line and the argument that settles it.
#'
#' * Columns may be separated by commas, semicolons, tabs or spaces, and numbers may have decimal
#'   commas. `.`, `NA` and empty cells are missing.
#' * The header is the first line that names an identifier, time or dose column, and may begin with
#'   `#`. Titles above it, empty lines, repeats of it, and lines that begin with `#` or `@` are
#'   skipped. So are rows flagged with `C` in a first column of that name, or in front of the
#'   identifier, a row of units below the header, and rows of totals; a message counts these.
#' * The encoding may be UTF-8 or UTF-16, with or without a byte-order mark. Anything else is read
#'   as Latin-1 (Windows-1252), with a message. Lines may end in any way.
#' * Identifiers (`ID`, `SUBJECT` and the like) stay text if any would change as a number, so that
#'   `007` and `7` are two subjects. So does any column in which leading zeros tell values apart.
#'   Other columns are numbers if all their values are.
#'
#' @param path String: the file.
#' @param sep `NULL`, or a string: `","`, `";"`, `"\t"` or `" "`.
#' @param dec `NULL`, or a string: the decimal mark, `"."` or `","`.
#' @param encoding `NULL`, or a string that [iconv()] knows.
#' @return A data frame.
#' @seealso [pk_conc()] for the meaning of the columns.
#' @examples
#' head(read_pk_data(system.file("extdata", "infusions.csv", package = "latentfim")))
#' @export
read_pk_data <- function(path, sep = NULL, dec = NULL, encoding = NULL) {
  if (missing(path) || !is_string(path)) {
    abort("argument", "`path` must be the name of one file.")
  }
  if (!is.null(sep)) {
    check_choice(sep, separators, "sep")
  }
  if (!is.null(dec)) {
    check_choice(dec, c(".", ","), "dec")
  }
  if (!is.null(encoding) && !is_string(encoding)) {
    abort("argument", "`encoding` must be a string.")
  }
  lines <- read_lines(path, encoding)
  header <- find_header(lines, sep)
  cells <- without_annotations(read_cells(lines, header))
  dec <- dec %||% find_decimal_mark(cells, header$sep)
  list2DF(Map(
    convert_cells,
    cells$columns,
    names(cells$columns),
    MoreArgs = list(dec = dec, numbers = cells$numbers)
  ))
}

separators <- c("\t", ";", ",", " ")
identifier_pattern <- "^(id|subj(ect)?(_?id)?|usubjid|patient(_?id)?)$"

#' A file's lines in UTF-8
#' @param path,encoding The arguments of `read_pk_data()`.
#' @noRd
read_lines <- function(path, encoding) {
  if (!utils::file_test("-f", path) || file.access(path, 4) != 0) {
    abort("file", "There is no readable file ", quoted(path), ".")
  }
  bytes <- readBin(path, "raw", file.size(path))
  encoding <- encoding %||% find_encoding(bytes)
  decoded <- tryCatch(iconv(list(bytes), encoding, "UTF-8"), error = function(error) NA_character_)
  if (is.na(decoded)) {
    abort(
      "file",
      "The file is not text in the encoding ",
      encoding,
      ". Give its `encoding`, or save it as CSV."
    )
  }
  Encoding(decoded) <- "UTF-8"
  text <- gsub("\ufeff|\u200b|\u001a", "", gsub("\u00a0", " ", gsub("\r+\n|\r", "\n", decoded)))
  strsplit(text, "\n", fixed = TRUE)[[1]]
}

#' The encoding that some bytes show
#' @param bytes Raw vector.
#' @noRd
find_encoding <- function(bytes) {
  start <- paste(utils::head(bytes, 4), collapse = "")
  if (grepl("^(504b0304|d0cf11e0|1f8b)", start)) {
    abort("file", "The file is a spreadsheet or an archive. Save it as CSV.")
  }
  marks <- c(fffe0000 = "UTF-32LE", `0000feff` = "UTF-32BE", fffe = "UTF-16LE", feff = "UTF-16BE")
  marked <- marks[startsWith(start, names(marks))]
  if (length(marked)) {
    return(marked[[1]])
  }
  zeros <- which(bytes == 0)
  if (length(zeros)) {
    return(if (mean(zeros %% 2) < 0.5) "UTF-16LE" else "UTF-16BE")
  }
  if (validUTF8(rawToChar(bytes))) {
    return("UTF-8")
  }
  inform(
    "encoding",
    "The file is not UTF-8, so it was read as Latin-1. If its letters look wrong, give `encoding`."
  )
  if (any(bytes %in% as.raw(c(0x81, 0x8d, 0x8f, 0x90, 0x9d)))) "latin1" else "CP1252"
}

#' One line's cells
#' @param line,sep Strings.
#' @noRd
split_line <- function(line, sep) {
  suppressWarnings(scan(
    text = line,
    what = "",
    sep = if (sep == " ") "" else sep,
    quote = "\"",
    strip.white = TRUE,
    na.strings = character(),
    quiet = TRUE
  ))
}

#' The header
#' @param lines Character.
#' @param sep NULL or a string.
#' @return List: its `line`, the `sep` and the `names`.
#' @noRd
find_header <- function(lines, sep) {
  filled <- which(grepl("[^[:space:],;]", lines))
  if (!length(filled)) {
    abort("file", "The file is empty.")
  }
  is_comment <- grepl("^\\s*[#@]", lines)
  starts_with_number <- grepl("(^|[\t;, ])\"?[-+]?[0-9.]+\"?([\t;, ]|$)", lines)
  candidates <- expand.grid(
    sep = sep %||% separators,
    line = utils::head(filled, 100),
    stringsAsFactors = FALSE
  )
  headers <- Map(
    function(line, sep) {
      names <- trimws(split_line(sub("^(\\s*\"?)[#@]\\s*", "\\1", lines[[line]]), sep))
      below <- filled[filled > line & !is_comment[filled] & starts_with_number[filled]][1]
      known <- grepl(identifier_pattern, names, TRUE) |
        grepl("^(time|amt|dv|evid|mdv)$", names, TRUE)
      is_plausible <- length(names) > 1 &&
        all(parse_numbers(names[nzchar(names)])$is_text) &&
        (any(known) || !is_comment[[line]])
      # A title may name columns too, but seldom has as many cells as the data.
      fits <- !is.na(below) && length(split_line(lines[[below]], sep)) == length(names)
      list(
        line = line,
        sep = sep,
        names = names,
        merit = is_plausible * (1 + 2 * fits + min(sum(known), 3) * 1.5 + 0.5 * !is_comment[[line]])
      )
    },
    candidates$line,
    candidates$sep
  )
  header <- headers[[which.max(vapply(headers, `[[`, numeric(1), "merit"))]]
  if (header$merit == 0) {
    abort(
      "file",
      "The file has no header: no line names its columns, such as ID, TIME, AMT and DV."
    )
  }
  header
}

#' The table's cells as text
#' @param lines Character.
#' @param header List from `find_header()`.
#' @return List: `columns`, and each row's line in `numbers`.
#' @noRd
read_cells <- function(lines, header) {
  names <- header$names
  if (anyDuplicated(names[nzchar(names)])) {
    abort(
      "file",
      "The header (line ",
      header$line,
      ") has ",
      ticked(names[nzchar(names) & duplicated(names)][[1]]),
      " twice."
    )
  }
  is_skipped <- seq_along(lines) <= header$line |
    lines == lines[[header$line]] |
    !grepl("[^[:space:],;\"]", lines) |
    grepl("^\\s*\"?[#@]|^TABLE NO", lines)
  is_flagged <- !is_skipped & grepl("^\\s*\"?[Cc]", lines)
  if (toupper(names[[1]]) == "C" || (any(is_flagged) && sum(is_flagged) < sum(!is_skipped))) {
    is_flagged <- is_flagged &
      (toupper(names[[1]]) == "C" |
        all(grepl("^\\s*\"?[-+.0-9]", lines[!is_skipped & !is_flagged])))
    if (any(is_flagged)) {
      inform(
        "skipped",
        "Skipped ",
        counted(sum(is_flagged), "line"),
        " flagged with C, from line ",
        which(is_flagged)[[1]],
        " on."
      )
    }
    is_skipped <- is_skipped | is_flagged
  }
  numbers <- which(!is_skipped)
  if (!length(numbers)) {
    abort("file", "The file has no rows below its header (line ", header$line, ").")
  }
  body <- if (header$sep == " ") gsub("\t", " ", lines[numbers]) else lines[numbers]
  width <- check_widths(body, numbers, header)
  columns <- data.table::fread(
    text = c(paste(seq_len(width), collapse = header$sep), body),
    sep = header$sep,
    dec = ".",
    header = TRUE,
    colClasses = "character",
    na.strings = NULL,
    fill = TRUE,
    encoding = "UTF-8",
    showProgress = FALSE,
    nThread = 1
  )
  columns <- lapply(as.list(columns), function(cells) {
    trimws(gsub("\"\"", "\"", cells, fixed = TRUE))
  })
  names(columns) <- c(names, character(width))[seq_len(width)]
  list(columns = named_columns(columns, numbers), numbers = numbers)
}

#' The most cells in a line, once every line is known to have the header's
#' @param body Character: the table's lines.
#' @param numbers Integer: their numbers in the file.
#' @inheritParams read_cells
#' @noRd
check_widths <- function(body, numbers, header) {
  connection <- textConnection(body)
  on.exit(close(connection))
  sep <- if (header$sep == " ") "" else header$sep
  widths <- suppressWarnings(utils::count.fields(
    connection,
    sep,
    quote = "\"",
    comment.char = "",
    blank.lines.skip = FALSE
  ))
  if (anyNA(widths)) {
    abort(
      "file",
      "Line ",
      numbers[[which(is.na(widths))[[1]]]],
      " opens a quotation that it does not close."
    )
  }
  wanted <- max(which(nzchar(header$names)))
  extra <- widths -
    wanted -
    nchar(sub(paste0("^.*?([", header$sep, "]*)\\s*$"), "\\1", body, perl = TRUE)) * (sep != "")
  # Cells beyond the header's are harmless only if they are empty in every line alike.
  is_wrong <- widths < wanted |
    extra > 0 |
    (widths > wanted & length(unique(widths)) > 1 & header$sep == ",")
  if (any(is_wrong)) {
    first <- which(is_wrong)[[1]]
    abort(
      "ambiguous_file",
      "Line ",
      numbers[[first]],
      " has ",
      counted(widths[[first]], "cell"),
      " but the header has ",
      wanted,
      ": ",
      quoted(substr(body[[first]], 1, 60)),
      ". ",
      if (header$sep == "," && widths[[first]] > wanted) {
        "Decimal commas need quotes or another separator. "
      },
      "Write `.` for a missing value, and begin a comment with `#`."
    )
  }
  max(widths, length(header$names))
}

#' Columns without the empty ones that have no name
#' @param columns Named list of character vectors.
#' @inheritParams check_widths
#' @noRd
named_columns <- function(columns, numbers) {
  is_empty <- vapply(columns, function(cells) !any(nzchar(cells)), logical(1))
  is_unnamed <- !nzchar(names(columns))
  # `write.csv()` leaves its row names without a heading.
  is_row_names <- seq_along(columns) == 1 & !anyDuplicated(columns[[1]])
  lost <- which(is_unnamed & !is_empty & !is_row_names)
  if (length(lost)) {
    abort(
      "file",
      "Column ",
      lost[[1]],
      " has a value in line ",
      numbers[nzchar(columns[[lost[[1]]]])][[1]],
      " but no name."
    )
  }
  columns[!is_unnamed]
}

#' The cells without a row of units at the top, or rows of totals
#' @param cells List from `read_cells()`.
#' @noRd
without_annotations <- function(cells) {
  count <- length(cells$numbers)
  has_number <- Reduce(`|`, lapply(cells$columns, grepl, pattern = "^[-+]?[.,]?[0-9]"))
  is_units <- seq_len(count) == 1 & !has_number & any(has_number)
  is_total <- grepl("^(grand |sub)?(totals?|sum|mean|average):?$", cells$columns[[1]], TRUE)
  is_note <- is_units | is_total
  if (any(is_note)) {
    inform("skipped", "Skipped as units or totals: line ", enumerate(cells$numbers[is_note]), ".")
  }
  list(columns = lapply(cells$columns, `[`, !is_note), numbers = cells$numbers[!is_note])
}

#' The decimal mark that the cells show
#' @param cells List from `read_cells()`.
#' @param sep String.
#' @noRd
find_decimal_mark <- function(cells, sep) {
  columns <- cells$columns[!grepl(identifier_pattern, names(cells$columns), TRUE)]
  values <- unlist(columns, use.names = FALSE)
  example <- function(found) {
    paste0(quoted(values[found][[1]]), " in line ", rep(cells$numbers, length(columns))[found][[1]])
  }
  having <- function(mark) {
    grepl(paste0("^[-+]?[0-9]*[", mark, "][0-9]+([eE][-+]?[0-9]+)?$"), values)
  }
  could_be_grouped <- grepl("^[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}$", values)
  commas <- having(",")
  points <- having(".")
  settle <- " Say which mark is decimal with `dec`; the other then groups thousands."
  if (any(commas) && any(points)) {
    abort(
      "ambiguous_file",
      "The file has both decimal commas (",
      example(commas),
      ") and decimal points (",
      example(points),
      ").",
      settle
    )
  }
  doubtful <- if (any(commas)) commas else points & sep == ";"
  if (any(doubtful) && all(could_be_grouped[doubtful])) {
    abort(
      "ambiguous_file",
      "The mark in ",
      example(doubtful),
      " could be a decimal one or group thousands.",
      settle
    )
  }
  if (any(commas)) "," else "."
}

#' A column's cells as numbers if they all are, else as text
#' @param cells Character.
#' @param name,dec Strings.
#' @inheritParams check_widths
#' @noRd
convert_cells <- function(cells, name, dec, numbers) {
  cells[cells %in% c("", ".", "NA")] <- NA
  if (grepl(identifier_pattern, name, TRUE)) {
    whole <- sub("[.,]0+$", "", cells)
    is_safe <- all(is.na(cells) | grepl("^(0|-?[1-9][0-9]{0,14})$", whole)) &&
      length(unique(whole)) == length(unique(cells))
    return(if (is_safe) as.double(whole) else cells)
  }
  other <- setdiff(c(".", ","), dec)
  numerals <- chartr("\u2212", "-", cells)
  is_grouped <- grepl(
    paste0("^[-+]?[1-9][0-9]{0,2}([", other, " \u202f'][0-9]{3})+([", dec, "][0-9]*)?$"),
    numerals
  )
  numerals[is_grouped] <- gsub(paste0("[", other, " \u202f']"), "", numerals[is_grouped])
  has_other <- grepl(paste0("^[-+]?[0-9]*[", other, "][0-9]+$"), numerals)
  if (any(has_other)) {
    abort(
      "ambiguous_file",
      quoted(cells[has_other][[1]]),
      " in line ",
      numbers[has_other][[1]],
      " does not have the decimal mark ",
      quoted(dec),
      "."
    )
  }
  parsed <- parse_numbers(chartr(dec, ".", numerals))
  is_code <- any(grepl("^0[0-9]+$", cells)) &&
    length(unique(parsed$numbers)) < length(unique(cells))
  if (is_code) {
    return(cells)
  }
  if (any(parsed$is_text)) {
    ifelse(parsed$is_text, cells, chartr(dec, ".", numerals))
  } else {
    parsed$numbers
  }
}
