# Running NONMEM's statements symbolically, which turns them into definitions
# (1-graph-definitions.R). A `program` is an environment with:
#
# * `definitions` of each value that a variable takes, as `CL.1` and `CL.2`, and each variable's
#   `current` value. One that is read before it is assigned has the value that it kept from the
#   previous record, `CL.before`;
# * `inputs`: the meanings of the names that the code reads without assigning them;
# * `random`: the variables that depend on an eta, an epsilon or an amount;
# * `places`: where each variable first stands, for messages;
# * `refusals`: inputs that stand for what cannot be honoured, and matter only if they are needed;
# * `roots`: the outputs for the compartments, each with the `rows` in which it matters;
# * `replacements` from `$ABBREVIATED`;
# * `columns` to compute from the data, `checks` of the data, and `notes` for the user;
# * the run's `data`, and expressions for the rows that are an individual's first (`is_first`), its
#   later ones (`is_later`), and observations (`is_observed`).

# Fortran's and NONMEM's functions, in R. A D in front, as in DEXP, names the same function.
nonmem_functions <- alist(
  ABS = abs(x),
  ACOS = acos(x),
  ASIN = asin(x),
  ATAN = atan(x),
  COS = cos(x),
  COSH = cosh(x),
  EXP = exp(x),
  GAMLN = lgamma(x),
  INT = trunc(x),
  LOG = log(x),
  LOG10 = log10(x),
  MAX = pmax(x, y),
  MIN = pmin(x, y),
  MOD = x - y * trunc(x / y),
  PHI = pnorm(x),
  SIN = sin(x),
  SINH = sinh(x),
  SQRT = sqrt(x),
  TAN = tan(x),
  TANH = tanh(x),
  # The protected functions, with the limits of NONMEM 7.4.
  PDZ = ifelse(abs(x) < 2.8e-103, 1 / 2.8e-103, 1 / x),
  PEXP = exp(pmin(x, 100)),
  PHE = pmin(x, 100),
  PLOG = log(pmax(x, 2.8e-103)),
  PLOG10 = log10(pmax(x, 2.8e-103)),
  PNG = pmax(x, 0),
  PNP = pmax(x, 2.8e-103),
  PSQRT = sqrt(pmax(x, 0)),
  PZR = ifelse(abs(x) < 2.8e-103, 2.8e-103, x)
)

# NONMEM's own variables, as they are while it estimates. `A_0FLG` is 1 only while it initialises
# the compartments, which `run_if()` takes into account.
nonmem_constants <- list(ICALL = 2, COMACT = 0, NPDE_MODE = 0, A_0FLG = 1, IREP = 1, IPROB = 1)

# `NEWIND` and `NIREC`, as definitions.
record_counters <- alist(
  count.1 = cumsum(ID == ID),
  ID.kept = previous(ID),
  NEWIND.1 = ifelse(count.1 == 1, 0, ifelse(ID == ID.kept, 2, 1)),
  NIREC.1 = cumsum(NEWIND.1 != 2)
)

#' A program with no statements yet
#' @param inputs Named list of expressions: the meanings of the names, such as `THETA(1)` or a
#'   column's, that the code may read without assigning them.
#' @param data Data frame: the run's. It decides how far loops are unrolled, and which of the
#'   model's possibilities the rows use.
#' @noRd
new_program <- function(inputs, data) {
  program <- list2env(list(inputs = c(inputs, nonmem_constants), data = data))
  for (part in c("refusals", "places", "checks", "columns", "roots", "increments")) {
    program[[part]] <- list()
  }
  program$notes <- character()
  program$current <- list(exit = 0, F_FLAG = 0)
  program$random <- c("ETA", "EPS", "ERR")
  program$definitions <- record_counters
  program$versions <- c(count = 1L, NEWIND = 1L, NIREC = 1L)
  program$inputs[c("NEWIND", "NIREC")] <- named_symbols(c("NEWIND.1", "NIREC.1"))
  program$is_first <- quote(NEWIND.1 != 2)
  program$is_later <- quote(NEWIND.1 == 2)
  program$is_observed <- folded("==", data_item(program, "MDV"), 0)
  program
}

#' Give an expression a name of its own, unless it is a number
#' @param program Environment from `new_program()`.
#' @param name String, to which a version is appended.
#' @param expr Number or language object.
#' @return The name as a symbol, or the number.
#' @noRd
define <- function(program, name, expr) {
  force(expr)
  if (is.numeric(expr)) {
    return(expr)
  }
  check_limit(length(program$definitions), "definitions", "assignments, with loops unrolled")
  program$versions[name] <- sum(program$versions[name], 1L, na.rm = TRUE)
  name <- paste0(name, ".", program$versions[[name]])
  program$definitions[[name]] <- expr
  as.name(name)
}

#' An input that stands for something that cannot be honoured
#' @inheritParams define
#' @inheritParams refuse_in
#' @param text String: the reason.
#' @noRd
refused_value <- function(program, place, text) {
  name <- paste0("refused.", length(program$refusals) + 1)
  program$refusals[[name]] <- list(place = place, text = text)
  as.name(name)
}

#' The variable that a definition's name belongs to
#' @param name String, such as `CL.2` or `CL.before`.
#' @noRd
unversioned <- function(name) sub("[.][^.]*$", "", name)

#' One of NONMEM's data items, or 0 if the data lack it
#' @inheritParams define
#' @noRd
data_item <- function(program, name) if (name %in% names(program$data)) as.name(name) else 0

#' A variable's present value
#' @inheritParams define
#' @param current Named list: the variables' values.
#' @noRd
current_value <- function(program, name, current = program$current) {
  current[[name]] %||% program$inputs[[name]] %||% as.name(paste0(name, ".before"))
}

#' The name of a variable or of an array's element, such as `DADT(2)`
#' @inheritParams symbolic_value
#' @noRd
element_name <- function(expr, program, place) {
  if (is.symbol(expr)) {
    return(as.character(expr))
  }
  written <- code_text(expr)
  if (!is.null(program$inputs[[written]])) {
    return(written)
  }
  subscripts <- lapply(as.list(expr)[-1], symbolic_value, program, place)
  if (!all(vapply(subscripts, is.numeric, NA))) {
    return(NA)
  }
  paste0(callee(expr), "(", paste(unlist(subscripts), collapse = ","), ")")
}

#' A parsed expression in terms of definitions and inputs
#' @param expr Number or language object, from `parse_expression()`.
#' @inheritParams refused_value
#' @noRd
symbolic_value <- function(expr, program, place) {
  if (is.numeric(expr)) {
    return(expr)
  }
  name <- callee(expr)
  if (name == "chosen") {
    return(symbolic_value(chosen_element(expr, program, place), program, place))
  }
  is_protected <- !is.null(program$replacements[["PROTECT"]]) &&
    name %in% c("EXP", "LOG", "LOG10", "SQRT")
  template <- nonmem_functions[[paste0("P"[is_protected], name)]] %||%
    nonmem_functions[[sub("^D|^A(?=LOG)", "", name, perl = TRUE)]]
  if (is.symbol(expr) || (is.null(template) && grepl("^[A-Z]", name))) {
    return(symbolic_variable(expr, program, place))
  }
  # A loop uses less stack than `lapply()`, which matters in long sums.
  operands <- as.list(expr)[-1]
  for (k in seq_along(operands)) {
    operands[[k]] <- symbolic_value(operands[[k]], program, place)
  }
  if (is.null(template)) {
    return(do.call(folded, c(name, operands), quote = TRUE))
  }
  if (length(operands) > 2 && callee(template) %in% c("pmin", "pmax")) {
    return(joined_by(callee(template), operands[-1], operands[[1]]))
  }
  if (length(operands) != length(all.vars(template))) {
    refuse_in(place, "`{name}()` takes {counted(length(all.vars(template)), 'argument')}.")
  }
  if (sum(all.names(template) == "x") > 1) {
    operands <- lapply(operands, define, program = program, name = "argument")
  }
  substituted(template, stats::setNames(operands, c("x", "y")[seq_along(operands)]))
}

#' `symbolic_value()` for a variable or an array's element
#' @inheritParams symbolic_value
#' @noRd
symbolic_variable <- function(expr, program, place) {
  replacement <- program$replacements[[code_text(expr)]]
  if (!is.null(replacement)) {
    replacements <- program$replacements
    on.exit(program$replacements <- replacements)
    program$replacements <- NULL
    return(symbolic_value(replacement, program, place))
  }
  name <- element_name(expr, program, place)
  if (is.na(name)) {
    text <- "is not a function that latentfim knows, nor an element with a constant subscript."
    return(refused_value(program, place, paste(ticked(code_text(expr)), text)))
  }
  program$places[[name]] <- program$places[[name]] %||% place
  current_value(program, name)
}

#' Run statements
#' @inheritParams define
#' @param statements List from `parse_code()`.
#' @noRd
run_statements <- function(program, statements) {
  for (statement in statements) {
    run <- switch(
      statement$kind,
      assign = run_assignment,
      `if` = run_if,
      `while` = run_loop,
      other = run_other
    )
    run(program, statement)
  }
}

#' Run an assignment
#' @inheritParams define
#' @param statement List.
#' @noRd
run_assignment <- function(program, statement) {
  place <- statement$place
  target <- program$replacements[[code_text(statement$target)]] %||% statement$target
  name <- if (!is.numeric(target)) element_name(target, program, place) else NA
  if (is.na(name) || grepl("^(THETA|ETA|EPS|ERR|A)[(]", name)) {
    refuse_in(place, "{ticked(code_text(statement$target))} cannot be assigned to.")
  }
  name <- sub("^A_INITIAL[(]", "A_0(", name)
  program$places[[name]] <- program$places[[name]] %||% place
  # NM-TRAN takes no derivatives of `COM(n)`, and so never sets it to zero.
  if (any(all.names(statement$value) %in% program$random) && !startsWith(name, "COM(")) {
    program$random <- union(program$random, name)
  }
  value <- symbolic_value(statement$value, program, place)
  if (!is.null(program$replacements[[paste("INTEGER", sub("[(].*", "", name))]])) {
    value <- folded("trunc", value)
  }
  value <- define(program, name, value)
  program$current[[name]] <- value
}

#' Run a statement that is neither an assignment nor a block
#' @inheritParams run_assignment
#' @noRd
run_other <- function(program, statement) {
  words <- statement$words
  text <- paste(words, collapse = " ")
  place <- statement$place
  if (identical(words[1], "EXIT")) {
    program$current$exit <- 1
  } else if (identical(words[1], "(") && !is.na(calling_protocol(text))) {
    program$current$CALLFL <- calling_protocol(text)
  } else if (grepl(harmless_statements, text)) {
    add_note(program, place, "this line does not change the model, and was passed over.")
  } else if (identical(words[1], "\"")) {
    refuse_in(place, "verbatim Fortran that may change the model is not supported.")
  } else {
    refuse_in(place, "the statement {ticked(strtrim(text, 40))} is not supported.")
  }
}

#' The value of `CALLFL` that a phrase such as `(ONLY OBSERVATIONS)` stands for, or NA
#' @param text String.
#' @noRd
calling_protocol <- function(text) {
  phrases <- c(`ONCE|\\bIR\\b|IND` = 1, `OBS|NEW` = 0, `NON|ADDITIONAL|LAGGED` = -2, `EVERY` = -1)
  unname(phrases[vapply(names(phrases), grepl, NA, text)][1])
}

# Output, declarations and settings of the solver, in abbreviated code or in verbatim Fortran.
harmless_statements <- paste0(
  "^(\" )?(WRITE|PRINT|OPEN|CLOSE|REWIND)\\b|^(\" )?INCLUDE .*NONMEM_RESERVED|",
  "^\"( (FIRST|MAIN|LAST))?$|",
  "^\" (!|USE |COMMON |INTEGER |REAL |DOUBLE PRECISION |(MAXFCN|IMAX|MXSTEP) =)"
)

#' An expression's values in the rows of the run's data
#' @inheritParams define
#' @noRd
on_data <- function(program, expr) {
  force(expr)
  evaluate_definitions(program$definitions, list(expr), program$data, nrow(program$data))[[1]]
}

#' Record something that the user should be told
#' @inheritParams refused_value
#' @noRd
add_note <- function(program, place, text) {
  program$notes <- union(program$notes, fill_in("In ${place$record}, line {place$line}: {text}"))
}

#' Record a condition that no row of the run's data meets, and under which the model would be wrong
#' @inheritParams refused_value
#' @param expr Number or language object.
#' @param text String: what such a row does.
#' @noRd
add_check <- function(program, expr, place, text) {
  if (!identical(expr, 0)) {
    program$checks[[fill_in("{text} (${place$record}, line {place$line})")]] <- expr
  }
}
