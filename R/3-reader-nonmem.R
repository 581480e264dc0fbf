# The reader of NONMEM's control streams. The records are parsed (-records, -parameters, -code), the
# code is run symbolically (-program, -compartments, -flow, -kept, -occasions, -population), its `Y` is read as a distribution
# (-response, -likelihoods), and the result is written as a formula (-formula).

# Why some records cannot be honoured.
nonmem_refused_records <- c(
  AES = "equilibrium compartments are not supported.",
  AESINITIAL = "equilibrium compartments are not supported.",
  BIND = "data items bound to other records are not supported.",
  INCLUDE = "paste the included text into the stream.",
  INDEX = "give the data items their reserved names in `$INPUT`.",
  INFN = "code that runs before or after the fit is not supported. Remove it if the model allows.",
  MSFI = "a model specification file cannot be read. Give `$THETA`, `$OMEGA` and `$SIGMA`.",
  OMIT = "leaving data items out of the search for templates is not supported.",
  SUPER = "superproblems are not supported.",
  THETAI = "transformed initial values are not supported.",
  THETAR = "transformed results are not supported.",
  TTDF = "random effects with Student's distribution are not supported."
)

# Records that ask for something other than the fit.
nonmem_unused_records <- c("DESIGN", "NONPARAMETRIC", "SCATTERPLOT", "SIMULATION")

#' A control stream's first problem, and notes on what in it is not carried out
#' @inheritParams records_named
#' @return List: the `stream`, and the `notes`.
#' @noRd
first_problem <- function(stream) {
  names <- vapply(stream, `[[`, "", "name")
  is_first <- cumsum(names == "PROBLEM") <= 1
  note <- function(record, text) fill_in("In ${record$name}, line {record$lines[[1]]}: {text}")
  notes <- vapply(stream[match(FALSE, is_first, 0)], note, "", "only the first problem is read.")
  stream <- stream[is_first]
  for (record in records_named(stream, names(nonmem_refused_records))) {
    refuse_in(record, nonmem_refused_records[[record$name]])
  }
  notes <- c(
    notes,
    vapply(records_named(stream, nonmem_unused_records), note, "", "this step is not carried out.")
  )
  for (record in records_named(stream, "PRIOR")) {
    if (!identical(estimation_option(stream, "NOPRIOR"), "1")) {
      refuse_in(record, "priors are not supported. Remove the record to fit by maximum likelihood.")
    }
    notes <- c(notes, note(record, "the prior is not used, as `NOPRIOR=1` asks."))
  }
  list(stream = stream, notes = notes)
}

#' The last value that `$ESTIMATION` gives an option: NA if it has none, NULL if it is absent
#' @inheritParams records_named
#' @param name String.
#' @param shortest Number: the least length of its abbreviation.
#' @noRd
estimation_option <- function(stream, name, shortest = 4) {
  options <- record_options(records_named(stream, "ESTIMATION"))
  values <- options$value[!is.na(full_word(options$name, name, shortest))]
  if (length(values)) values[[length(values)]]
}

#' The model of a control stream
#' @inheritParams records_named
#' @inheritParams new_program
#' @return List: the `model`, and `notes` for the user.
#' @noRd
nonmem_model <- function(stream, data) {
  program <- run_stream(stream, data)
  written <- write_formula(program, endpoints_call(program))
  model <- describe_nonmem_model(program, written, all.vars(written$formula))
  list(model = model, notes = program$notes)
}

#' Run all of a stream's code
#' @inheritParams nonmem_model
#' @return A program that also has the compartments' `roots`, the `endpoints`, the blocks of
#'   `omegas`, any `mixture`, and the `table` of the thetas and of `SIGMA`.
#' @noRd
run_stream <- function(stream, data) {
  thetas <- read_thetas(stream)
  omegas <- read_covariance_blocks(stream, "OMEGA")
  sigmas <- read_covariance_blocks(stream, "SIGMA")
  program <- start_program(stream, data, thetas, omegas, sigmas)
  for (block in Filter(function(block) isTRUE(block$is_mended), c(omegas, sigmas))) {
    add_note(
      program,
      block$place,
      "the variances were raised slightly, to make the block positive definite."
    )
  }
  program$mixture <- read_mixture(program, records_named(stream, "MIX"))
  program$roots <- run_model_records(program, stream)
  if (is.null(program$current$Y)) {
    abort("nonmem", "The control stream does not assign `Y` in `$ERROR` or `$PRED`.")
  }
  define_kept_values(program)
  observed <- lapply(program$current[c("Y", "exit")], \(value) {
    list(value = value, rows = program$is_observed)
  })
  resolve_kept_values(program, c(program$roots, observed))
  omegas <- find_occasions(program, c(program$roots, observed), omegas)
  program$omegas <- with_groups_of_individuals(program, records_named(stream, "LEVEL"), omegas)
  program$endpoints <- read_nonmem_endpoints(program, sigmas, likelihood_flag(program, stream))
  check_no_shared_errors(program)
  is_original <- !duplicated(vapply(sigmas, `[[`, 1, "same"))
  program$table <- Map(
    c,
    thetas[names(thetas) != "alias"],
    covariance_entries(sigmas[is_original], "SIGMA")
  )
  program
}

#' A program that knows the data items and the parameters, and has run no code
#' @inheritParams nonmem_model
#' @param thetas List from `read_thetas()`.
#' @param omegas,sigmas Lists from `read_covariance_blocks()`.
#' @noRd
start_program <- function(stream, data, thetas, omegas, sigmas) {
  has_predpp <- length(records_named(stream, c("PK", "ERROR"))) > 0
  items <- stats::setNames(nm = names(data))
  renamed <- intersect(items, c(nonmem_plain_items, if (!has_predpp) "EVID"))
  items[renamed] <- paste0(renamed, ".item")
  synonyms <- read_input(stream)$synonyms
  inputs <- lapply(c(items, stats::setNames(items[synonyms], names(synonyms))), as.name)
  data <- stats::setNames(data, items)
  data[setdiff("ID", items)] <- list(rep(1, nrow(data)))
  program <- new_program(c(inputs, parameter_inputs(thetas, omegas, sigmas)), data)
  program$renamed <- items[renamed]
  program$endpoint_items <- nonmem_endpoint_items[c(has_predpp, TRUE, TRUE, TRUE)]
  sigma_entries <- covariance_entries(sigmas, "SIGMA")
  program$initial <- stats::setNames(
    c(thetas$value, sigma_entries$value),
    c(thetas$name, sigma_entries$name)
  )
  program$replacements <- read_replacements(records_named(stream, "ABBREVIATED"))
  program$is_observed <- if ("MDV" %in% items) quote(MDV == 0) else 1
  program$definitions <- alist(
    count.1 = cumsum(ID == ID),
    ID.kept = previous(ID),
    NEWIND.1 = ifelse(count.1 == 1, 0, ifelse(ID == ID.kept, 2, 1)),
    NIREC.1 = cumsum(NEWIND.1 != 2)
  )
  program$versions <- c(count = 1L, NEWIND = 1L, NIREC = 1L)
  program$inputs[c("NEWIND", "NIREC")] <- alist(NEWIND.1, NIREC.1)
  if (length(records_named(stream, "MIX"))) {
    program$inputs$MIXNUM <- quote(MIXNUM)
    program$initial[["MIXNUM"]] <- 1
  }
  program
}

#' The meanings of `THETA(1)`, `ETA(1)`, `EPS(1)`, `SIGMA(1,1)` and their named forms
#' @inheritParams start_program
#' @noRd
parameter_inputs <- function(thetas, omegas, sigmas) {
  subscripted <- function(name, values, aliases) {
    subscripts <- c(seq_along(values), aliases[!is.na(aliases)])
    stats::setNames(
      c(values, values[!is.na(aliases)]),
      paste0(name, "(", subscripts, ")", recycle0 = TRUE)
    )
  }
  effects <- function(name, blocks, written = name) {
    variances <- as.double(unlist(lapply(blocks, function(block) diag(block$matrix))))
    values <- lapply(paste0(name, "(", seq_along(variances), ")", recycle0 = TRUE), as.name)
    subscripted(
      written,
      replace(values, variances == 0, list(0)),
      unlist(lapply(blocks, `[[`, "aliases"))
    )
  }
  entries <- covariance_entries(sigmas, "SIGMA")
  # A fixed variance of 1 beside a theta for the standard deviation is no parameter.
  is_number <- entries$is_fixed & entries$value %in% 0:1
  sigma <- replace(
    lapply(stats::setNames(nm = entries$name), as.name),
    is_number,
    as.list(entries$value[is_number])
  )
  c(
    subscripted("THETA", lapply(thetas$name, as.name), thetas$alias),
    effects("ETA", omegas),
    effects("EPS", sigmas),
    if (length(sigmas)) effects("EPS", sigmas, "ERR"),
    sigma
  )
}

#' What `$ABBREVIATED REPLACE` replaces
#' @param records List of records.
#' @return List of parsed expressions, named by the text that each replaces.
#' @noRd
read_replacements <- function(records) {
  replacements <- list()
  for (cursor in code_lines(records)) {
    while (nzchar(next_token(cursor))) {
      if (!takes(cursor, c("REPLACE", "REPL", "REP"))) {
        if (takes(cursor, c("FUNCTION", "VECTOR"))) {
          refuse_in(cursor$place, "functions of the user's are not supported.")
        }
        if (takes(cursor, "PROTECT")) {
          replacements$PROTECT <- 1
        } else {
          cursor$at <- cursor$at + 1
        }
        next
      }
      from <- parse_operand(cursor, 1)
      expect_token(cursor, "=")
      replacements <- c(replacements, replacement_pairs(from, cursor))
    }
  }
  replacements
}

#' The replacements of one `REPLACE`, such as `THETA(CL,V)=THETA(1 TO 2)` or `ETA(OCC)=ETA(3,4)`
#' @param from Language object: its left side.
#' @inheritParams next_token
#' @noRd
replacement_pairs <- function(from, cursor) {
  if (!callee(from) %in% c("THETA", "ETA", "EPS", "ERR")) {
    return(stats::setNames(list(parse_expression(cursor)), code_text(from)))
  }
  expect_token(cursor, callee(from))
  expect_token(cursor, "(")
  number <- function() {
    value <- parse_expression(cursor)
    if (!is.numeric(value) || !value %in% seq_len(limits$stream_values)) {
      refuse_in(cursor$place, "a subscript must be a number from 1 to {limits$stream_values}.")
    }
    value
  }
  index <- numeric()
  while (!takes(cursor, ")")) {
    takes(cursor, ",")
    first <- number()
    last <- if (takes(cursor, c("TO", ":"))) number() else first
    index <- c(
      index,
      seq(
        first,
        last,
        if (takes(cursor, "BY")) number() * sign(last - first) else sign(last - first)
      )
    )
  }
  labels <- vapply(as.list(from)[-1], code_text, "")
  if (!length(index) || length(index) %% length(labels)) {
    refuse_in(cursor$place, "the subscripts cannot be shared out among the names.")
  }
  # Several subscripts for one name are chosen among by the data item that the name begins or ends with.
  chosen <- function(label, index) {
    elements <- lapply(index, function(k) call(callee(from), k))
    if (length(index) == 1) {
      elements[[1]]
    } else {
      as.call(c(as.name("chosen"), as.name(label), elements))
    }
  }
  by_label <- split(index, rep(seq_along(labels), each = length(index) / length(labels)))
  stats::setNames(Map(chosen, labels, by_label), paste0(callee(from), "(", labels, ")"))
}

#' Run `$PRED`, or `$PK`, `$DES` and `$ERROR`
#' @inheritParams define
#' @inheritParams records_named
#' @return Named list of the compartments' roots.
#' @noRd
run_model_records <- function(program, stream) {
  code <- function(name) parse_code(records_named(stream, name))
  if (!length(records_named(stream, c("PK", "ERROR")))) {
    run_statements(program, code("PRED"))
    return(list())
  }
  model <- read_compartments(stream)
  count <- length(model$states)
  program$states <- c(model$states, "output")
  program$random <- c(program$random, "A", "F")
  codes <- program$inputs[["CMT"]] %||% 0
  program$is_dose <- quote(EVID == 1 | EVID == 4)
  program$dose_compartment <- define(
    program,
    "dosed",
    folded("ifelse", folded("==", codes, 0), model$dose + 0, codes)
  )
  if (model$dose != 1 || !identical(codes, 0)) {
    program$columns$CMT <- call("ifelse", program$is_dose, program$dose_compartment, quote(CMT))
  }
  run_pk(program, code("PK"))
  roots <- dose_roots(program, model)
  program$inputs[paste0("A(", seq_len(count + 1), ")")] <- lapply(program$states, as.name)
  slopes <- if (model$advan %in% c(names(nonmem_advans), "ADVAN5", "ADVAN7")) {
    advan_slopes(program, model)
  } else {
    if (!length(records_named(stream, "DES"))) {
      refuse_in(model$place, "{model$advan} needs `$DES`.")
    }
    program$inputs[["T"]] <- program$inputs[["T"]] %||% quote(time)
    run_statements(program, code("DES"))
    lapply(paste0("DADT(", seq_len(count), ")"), function(name) program$current[[name]] %||% 0)
  }
  roots <- c(slope_roots(program, model, slopes), roots)
  program$inputs[["F"]] <- scaled_amount(program, model)
  run_error(program, code("ERROR"))
  roots
}

#' The value that some statements give `CALLFL`, which says at which records they are run
#' @inheritParams run_statements
#' @noRd
calling_protocol_of <- function(program, statements) {
  program$current$CALLFL <- -1
  sets_it <- function(statement) {
    identical(statement$target, quote(CALLFL)) || identical(statement$words[1], "(")
  }
  run_statements(program, Filter(sets_it, statements))
  if (!is.numeric(program$current$CALLFL)) {
    refuse_in(program$places$CALLFL, "`CALLFL` must be a number.")
  }
  program$current$CALLFL
}

#' Run `$ERROR`
#' @inheritParams run_statements
#' @noRd
run_error <- function(program, statements) {
  before <- program$current
  is_skipping <- calling_protocol_of(program, statements) == 0
  program$places$NEWIND <- NULL
  run_statements(program, statements)
  if (is_skipping) {
    if (!is.null(program$places$NEWIND)) {
      refuse_in(
        program$places$NEWIND,
        "`NEWIND` is not supported where `$ERROR` runs only at observations."
      )
    }
    # In the other records, the variables keep the values that they had before `$ERROR`.
    values <- lapply(
      stats::setNames(nm = names(program$current)),
      current_value,
      program = program,
      current = before
    )
    program$skipped <- values[!mapply(identical, values, program$current)]
  }
}

#' Run `$PK`
#' @inheritParams run_statements
#' @noRd
run_pk <- function(program, statements) {
  inputs <- program$inputs
  protocol <- calling_protocol_of(program, statements)
  if (protocol >= 0) {
    # `$PK` then sees only each individual's first record, or the first at each time.
    is_seen <- call("!=", inputs$NEWIND, 2)
    if (protocol == 0) {
      is_seen <- call("|", is_seen, call("!=", quote(TIME), carried(program, quote(TIME), 1)))
    }
    seen <- function(item) {
      define(
        program,
        code_text(item),
        call("ifelse", is_seen, item, carried(program, item, is_seen))
      )
    }
    is_item <- vapply(inputs, code_text, "") %in% names(program$data)
    program$inputs[is_item] <- lapply(inputs[is_item], seen)
  }
  run_statements(program, statements)
  program$inputs <- inputs
  for (name in grep("^MTIME[(]", names(program$current), value = TRUE)) {
    program$definitions[[paste0(sub("MTIME", "MPAST", name), ".before")]] <- call(
      ">",
      quote(time),
      program$current[[name]]
    )
  }
  for (name in intersect(c("MTDIFF", "TSCALE", "XSCALE", "I_SS"), names(program$current))) {
    if (!identical(program$current[[name]], if (endsWith(name, "SCALE")) 1 else 0)) {
      refuse_in(program$places[[name]], "{ticked(name)} is not supported.")
    }
  }
}

#' Whether `Y` is an observation (0), a likelihood (1) or -2 times a log-likelihood (2)
#' @inheritParams run_model_records
#' @noRd
likelihood_flag <- function(program, stream) {
  for (name in intersect(c("YLO", "YUP", "CTLO", "CTUP"), names(program$current))) {
    refuse_in(
      program$places[[name]],
      "{ticked(name)} is not supported. Write the likelihood with `F_FLAG`."
    )
  }
  has <- function(name) !is.null(estimation_option(stream, name))
  if (has("LIKELIHOOD")) {
    1
  } else if (has("-2LLIKELIHOOD") || has("-2LOGLIKELIHOOD")) {
    2
  } else {
    program$current$F_FLAG
  }
}

#' Stop if the item `L2` joins normal observations, which would share their errors
#' @inheritParams define
#' @noRd
check_no_shared_errors <- function(program) {
  if (!"L2" %in% names(program$data)) {
    return(invisible())
  }
  is_normal <- on_data(
    program,
    joined_by(
      "|",
      lapply(Filter(\(endpoint) !is.null(endpoint$mean), program$endpoints), `[[`, "rows")
    )
  ) !=
    0
  record <- cumsum(c(TRUE, diff(program$data$L2) != 0 | diff(program$data$ID) != 0))
  if (anyDuplicated(record[is_normal])) {
    refuse_in(
      program$places$Y,
      "observations with one value of `L2` share their errors, which is not supported."
    )
  }
}

#' The last expression of the formula
#' @inheritParams define
#' @noRd
endpoints_call <- function(program) {
  endpoints <- program$endpoints
  rows <- lapply(endpoints, `[[`, "rows")
  if (length(endpoints) > 1) {
    program$columns$.endpoint <- joined_by("+", Map(folded, "*", rows, as.double(seq_along(rows))))
    return(as.call(c(
      as.name("endpoints"),
      quote(.endpoint),
      lapply(endpoints, `[[`, "distribution")
    )))
  }
  is_other <- if (identical(rows[[1]], program$is_observed)) {
    0
  } else {
    folded("&", program$is_observed, folded("!", rows[[1]]))
  }
  if (
    code_text(program$inputs[["F"]]) %in% dependencies(program$definitions, list(program$current$Y))
  ) {
    is_other <- folded("|", is_other, program$is_unseen)
  }
  add_check(
    program,
    is_other,
    program$places$Y,
    "is a kind of observation that the run's own data do not have"
  )
  endpoints[[1]]$distribution
}
