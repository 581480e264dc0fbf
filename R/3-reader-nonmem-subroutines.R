# Reading `$SUBROUTINES` and `$MODEL`, which choose PREDPP's compartments.

#' The subroutines that a stream names, and its compartments
#' @inheritParams records_named
#' @return A `layout`: the `advan`, the `trans` and their `place`; the `states`; the numbers of the
#'   default compartments for a `dose` and an `observation`; and those that are `off` at first.
#' @noRd
read_compartments <- function(stream) {
  options <- record_options(records_named(stream, "SUBROUTINES"))
  place <- list(record = "SUBROUTINES", line = c(options$line, stream[[1]]$lines)[[1]])
  # ADVAN2 may also be written as ADVAN=2 or ADVAN=ADVAN2, and TOL=9 as TOL 9.
  words <- options$name
  has_value <- words %in% c("ADVAN", "TRANS", "SS")
  words[has_value] <- paste0(words, sub("^[[:alpha:]]+", "", options$value))[has_value]
  words[grepl("^[0-9]+$", words) & endsWith(c("", words), "TOL")[seq_along(words)]] <- "TOL"
  for (k in which(!grepl("^(ADVAN|TRANS|SS)[0-9]+$|^((SS)?A?TOL|DP|DOUBLE)$", words))) {
    word <- ticked(options$word[[k]])
    refuse_in(table_rows(options, k), word, " names a subroutine that latentfim cannot run.")
  }
  advan <- grep("^ADVAN", words, value = TRUE)[1]
  if (!advan %in% paste0("ADVAN", c(1:15, 18))) {
    refuse_in(place, "`$PK` needs one of ADVAN1 to ADVAN15, or ADVAN18.")
  }
  trans <- c(grep("^TRANS", words, value = TRUE), "TRANS1")[[1]]
  states <- nonmem_advans[[advan]]
  layout <- if (is.null(states)) {
    read_model_record(records_named(stream, "MODEL"), place)
  } else {
    list(states = states, dose = 1, observation = match("central", states) + 0, off = numeric())
  }
  c(list(advan = advan, trans = trans, place = place), layout)
}

#' The compartments of `$MODEL`, as for `read_compartments()`
#' @param records List of records.
#' @inheritParams refuse_in
#' @noRd
read_model_record <- function(records, place) {
  options <- record_options(records)
  counts <- c("NCOMPARTMENTS", "NCM", "NCOMPS")
  names <- full_word(options$name, c("COMPARTMENT", counts, "NPARAMETERS", "NPARAMS"))
  for (k in which(is.na(names))) {
    refuse_in(table_rows(options, k), "{ticked(options$word[[k]])} is not supported.")
  }
  written <- toupper(options$value[names == "COMPARTMENT"])
  words <- strsplit(trimws(gsub("[(),\"']", " ", replace(written, is.na(written), ""))), " +")
  count <- max(length(words), parse_numbers(options$value[names %in% counts])$numbers, na.rm = TRUE)
  if (!count %in% seq_len(limits$states)) {
    refuse_in(place, "this ADVAN needs `$MODEL`, with 1 to {limits$states} compartments.")
  }
  having <- function(attribute) {
    which(vapply(words, function(each) attribute %in% full_word(each, attribute, 4), NA))
  }
  if (length(having("EQUILIBRIUM"))) {
    refuse_in(records[[1]], "equilibrium compartments are not supported.")
  }
  labels <- tolower(vapply(words, `[`, "", 1))[seq_len(count)]
  is_plain <- grepl("^[a-z][a-z0-9_]*$", labels) & labels == make.names(labels)
  is_taken <- duplicated(labels) | grepl("^([ak][0-9]+|t|d|time|output|exit|last)$", labels)
  may_be_dosed <- setdiff(seq_len(count), having("NODOSE"))
  list(
    states = ifelse(is_plain & !is_taken, labels, paste0("a", seq_len(count))),
    dose = c(having("DEFDOSE"), which(labels == "depot"), may_be_dosed, 1)[[1]],
    observation = c(having("DEFOBSERVATION"), which(labels == "central"), 1)[[1]],
    off = as.double(having("INITIALOFF"))
  )
}
