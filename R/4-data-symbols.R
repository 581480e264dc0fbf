# Reading a formula's symbols from the data, with R's meaning for factors and missing values.
#
# A fit's `reading` is what is needed to read other data in the same way: the `levels` of factors
# whose order matters, the names that were `columns`, and a model function's `xidep`. The reading is
# an attribute of the covariates' codings. A problem for an earlier fit has it in `binding$fitted`.

#' A fit's reading: NULL if there is no fit, and an empty list if it was saved without one
#' @param codings NULL, or a fit's codings.
#' @noRd
fitted_reading <- function(codings) if (!is.null(codings)) attr(codings, "reading") %||% list()

#' A problem that remembers how its data were read
#' @param problem List from `bind_data()`.
#' @param reading List.
#' @noRd
with_reading <- function(problem, reading) {
  attr(problem$covariates$codings, "reading") <- problem$binding$fitted %||% reading
  problem
}

#' Read a formula's symbols
#' @inheritParams with_reading
#' @param observed Logical, one per row.
#' @return List: the `model` with its graph fitted to the columns' types, their values as `columns`
#'   (NULL for a constant), and the `reading`.
#' @noRd
read_symbols <- function(problem, observed) {
  model <- problem$model
  sheet <- problem$sheet
  names <- symbol_names(model)
  check_sources(model, names(sheet$data), problem$binding$fitted)
  check_counts(model, sheet, observed)
  levels <- list()
  # A column that was fitted as a factor gets the fitted levels.
  as_fitted <- function(name, values = sheet$data[[name]]) {
    values <- with_levels(values, problem$binding$fitted$levels[[name]], name, problem, observed)
    if (is.factor(values)) {
      levels[[name]] <<- values[0]
    }
    values
  }
  is_factor <- function(name) {
    is.factor(problem$binding$fitted$levels[[name]] %||% sheet$data[[name]]) &&
      !identical(as.name(name), model$observations$response)
  }
  present <- intersect(names, names(sheet$data))
  factors <- present[vapply(present, is_factor, NA)]
  if (length(factors)) {
    model <- compare_factors(model, factors, sheet, as_fitted)
  }
  for_doses <- is_for_doses(model)
  problem$model <- model
  needs <- rows_by_symbol(problem, observed)
  constants <- names(model$statements$constants)
  columns <- Map(
    model$statements$symbols,
    for_doses,
    needs,
    f = function(symbol, is_for_doses, matters) {
      # New data for one endpoint need no column that only the others read.
      if (
        !any(matters, is_for_doses, symbol$name %in% c(present, constants)) && is.null(symbol$expr)
      ) {
        return(rep(NA_real_, length(matters)))
      }
      if (is_for_doses && symbol$name %in% names(sheet$data)) {
        matters <- !sheet$is_flagged & !is_gap(sheet$data[[symbol$name]])
      }
      if (symbol$name %in% model$statements$guarded && symbol$name %in% present) {
        matters <- observed & !is_gap(sheet$data[[symbol$name]])
      }
      values <- symbol[["values"]] %||% read_view(symbol, model, sheet, matters, as_fitted)
      if (is.null(values)) {
        if (is.null(symbol$view) && is.null(symbol$among) && symbol$name %in% factors) {
          note_factor_arithmetic(symbol$name, problem, matters)
        }
        return(read_symbol(symbol, model, sheet, matters))
      }
      check_finite(values, symbol$name, sheet, matters)
      # Dose rows may leave out what is constant in their subject.
      replace(values, !observed & is_gap(sheet$data[[symbol$name]] %||% values), NA)
    }
  )
  reading <- list(levels = levels, columns = present)
  is_exempt <- for_doses | !symbol_names(model) %in% model$statements$guarded
  kept <- keep_missing(model$statements, columns, sheet$subject, observed, is_exempt)
  model$statements <- kept$statements
  list(model = model, columns = kept$columns, reading = reading)
}

#' Stop if a name was a constant in the model and is now a column, or the reverse
#' @param model A `latentfim_mixed_model`.
#' @param columns Character: the data's.
#' @param fitted NULL, or a fit's reading.
#' @noRd
check_sources <- function(model, columns, fitted) {
  shared <- intersect(names(model$statements$found$values), columns)
  if (length(shared)) {
    abort(
      "name_clash",
      "{ticked(shared)} is a column of the data, but the formula uses it where only a constant ",
      "will do, and took the one in its environment. Rename one, or make the result a column."
    )
  }
  for (name in setdiff(intersect(fitted$columns, names(model$statements$constants)), columns)) {
    required_column(stats::setNames(as.list(columns), columns), name, "the fit used it")
  }
}

#' A column with the levels that it had in a fit
#' @param values Vector.
#' @param like NULL, or an empty factor.
#' @param name String.
#' @inheritParams read_symbols
#' @noRd
with_levels <- function(values, like, name, problem, observed) {
  if (is.null(like)) {
    if (is.factor(values) && length(problem$binding$fitted)) {
      abort("factor", "{ticked(name)} is a factor, but was not one in the data that were fitted.")
    }
    return(values)
  }
  recoded <- `attributes<-`(match_text(values, levels(like)), attributes(unname(like)))
  is_new <- is.na(recoded) & !is.na(values) & observed
  refuse_rows(
    problem$sheet,
    is_new,
    "factor",
    paste(ticked(name), "has the level", quoted(values[is_new][1]), "that the fit has not")
  )
  recoded
}

#' Compute a symbol's `view` from the data; NULL if `read_symbol()` can read the symbol
#' @param symbol List: `name`, `view`, and for some views `text`, `expr` or `keeps_levels`.
#' @inheritParams check_sources
#' @param sheet List from `new_sheet()`.
#' @param matters Logical, one per row.
#' @param as_fitted Function of a column's name, and optionally its values, that gives the column.
#' @noRd
read_view <- function(symbol, model, sheet, matters, as_fitted) {
  name <- symbol$name
  view <- symbol$view %||% "labels"
  if (view == "labels") {
    return(NULL)
  }
  if (view == "trials") {
    for (column in setdiff(all.vars(symbol$expr), names(model$observations$captured))) {
      required_column(sheet$data, column, paste("the number of trials is", ticked(name)))
    }
    return(count_on_left(symbol$expr, model, sheet, matters))
  }
  if (!name %in% names(sheet$data) && name %in% names(model$statements$constants)) {
    constant <- model$statements$constants[[name]]
    return(if (view %in% guards) rep(as.double(built_in(view)(constant)), length(matters)))
  }
  values <- required_column(sheet$data, name, "the model uses it")
  view_column(symbol, values, as_fitted)
}

#' `read_view()` of a column
#' @param values Vector: the column.
#' @inheritParams read_view
#' @noRd
view_column <- function(symbol, values, as_fitted) {
  name <- symbol$name
  view <- symbol$view
  if (view %in% guards) {
    if (is.character(values) && !any(parse_numbers(values)$is_text)) {
      values <- parse_numbers(values)$numbers
    }
    return(as.double(built_in(view)(values)))
  }
  if (view == "sorted codes") {
    is_kept <- isTRUE(symbol$keeps_levels) && is.factor(values)
    label <- paste0(if (isTRUE(symbol$keeps_levels)) "as.", "factor(", name, ")")
    return(as.double(as_fitted(label, if (is_kept) values else factor(values))))
  }
  values <- as_fitted(name)
  if (view == "codes") {
    return(if (is.factor(values)) as.double(values))
  }
  compare_columns(view, values, symbol$text, name)
}

#' R's comparison of a column that may be a factor, as numbers
#' @param op String: one of `comparisons`.
#' @param x,y Vectors.
#' @param name String: the column's.
#' @noRd
compare_columns <- function(op, x, y, name) {
  fail <- function(...) {
    abort(
      "factor",
      "The factor {ticked(name)} cannot be compared by `{op}` with that: it needs ordered levels, ",
      "among them the other side."
    )
  }
  result <- tryCatch(built_in(op)(x, y), warning = fail, error = fail)
  if (any(is.na(result) & !is.na(x) & !is.na(y))) {
    fail()
  }
  as.double(result)
}

#' A model in which comparisons of factors with numbers or other columns are symbols with `values`
#' @param factors Character: the columns that are factors.
#' @inheritParams read_view
#' @noRd
compare_factors <- function(model, factors, sheet, as_fitted) {
  terms <- model$statements$terms
  scope <- list(graph = c(terms, list(symbols = model$statements$symbols)))
  model$statements <- rewrite_graph(model$statements, function(graph, at) {
    op <- terms$op[[at]]
    operands <- if (op %in% comparisons) terms$operands[[at]]
    names <- vapply(operands, function(term) column_of(term, scope) %||% "", "")
    if (!any(names %in% factors)) {
      return(NULL)
    }
    is_equality <- op %in% c("==", "!=")
    side <- function(term, name) {
      if (name %in% names(sheet$data)) {
        values <- if (is_equality) sheet$data[[name]] else as_fitted(name)
        if (is_equality && name %in% factors) as.character(values) else values
      } else if (name %in% names(model$statements$constants)) {
        model$statements$constants[[name]]
      } else if (terms$op[[term]] == "number") {
        terms$value[[term]]
      }
    }
    sides <- Map(side, operands, names)
    name <- names[names %in% factors][[1]]
    is_unordered <- !is_equality && !any(vapply(sides, is.ordered, NA))
    if (all(lengths(sides) > 0) && !is_unordered) {
      add_leaf(graph, list(name = name, values = compare_columns(op, sides[[1]], sides[[2]], name)))
    }
  })
  model
}

#' Stop because a model computes with a factor, or warn if its labels are numbers
#' @param name String.
#' @param problem List from `bind_data()`.
#' @param matters Logical, one per row.
#' @noRd
note_factor_arithmetic <- function(name, problem, matters) {
  problem_text <- paste0(ticked(name), " is a factor, and R does not compute with factors. ")
  if (any(parse_numbers(as.character(problem$sheet$data[[name]]))$is_text & matters)) {
    abort(
      "factor",
      "{problem_text}Compare it with a level, take its codes with `as.numeric()`, ",
      "or put it in `covariates`."
    )
  }
  if (!length(problem$binding$fitted)) {
    warn(
      "factor",
      "{problem_text}Its labels were read as numbers. ",
      "Write `as.numeric(as.character())` for that, or `as.numeric()` for its codes."
    )
  }
}

#' A symbol's column as numbers, or NULL if the model has it as a constant
#' @param symbol List: `name` and `among`.
#' @inheritParams read_outcome
#' @param observed Logical, one per row.
#' @param role String: what the column is for.
#' @noRd
read_symbol <- function(
  symbol,
  model,
  sheet,
  observed,
  role = wording(model, "symbol", "the model uses it, and it is not a parameter in `start`")
) {
  name <- symbol$name
  if (
    !name %in% names(sheet$data) &&
      name %in% names(model$statements$constants) &&
      is.null(symbol$among)
  ) {
    return(NULL)
  }
  values <- required_column(sheet$data, name, role)
  if (!is.null(symbol$among)) {
    known <- if (is.factor(values)) levels(values) else unique(as.character(values))
    if (all(is.na(match_text(symbol$among, known))) && length(known) > 1) {
      inform("no_match", "Column {ticked(name)} is never {enumerate(quoted(symbol$among), 'or')}.")
    }
    values <- ifelse(is.na(values), NA, !is.na(match_text(values, symbol$among)))
  } else if (identical(as.name(name), model$observations$response)) {
    values <- read_response(model, sheet, observed)
  }
  values <- as_numbers(values, name, sheet, observed)
  check_finite(values, name, sheet, observed)
  values
}
