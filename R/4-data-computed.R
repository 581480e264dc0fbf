# Columns that a model computes from the data before it reads them: the data rule `computed`.
#
# The rule is a list of:
# * `renamed`: new names for some columns, named by the old;
# * `defaults`: expressions for columns that the data may lack;
# * `definitions` (1-graph-definitions.R), and the `columns` that are made from them;
# * `supplied`: those of the columns that are not computed again if the data have them;
# * `checks`: conditions that no row may meet, each named by what it would mean.

#' Data with a model's computed columns
#' @param data Data frame.
#' @param rule NULL, or the rule.
#' @noRd
with_computed_columns <- function(data, rule) {
  if (is.null(rule)) {
    return(data)
  }
  is_renamed <- names(data) %in% names(rule$renamed)
  names(data)[is_renamed] <- rule$renamed[names(data)[is_renamed]]
  supplied <- intersect(rule$supplied, names(data))
  columns <- rule$columns[!names(rule$columns) %in% supplied]
  definitions <- c(
    rule$definitions[!names(rule$definitions) %in% supplied],
    rule$defaults[!names(rule$defaults) %in% names(data)]
  )
  exprs <- c(columns, rule$checks)
  read <- function(name) {
    values <- required_column(data, name, "the model reads it")
    if (name == "ID" && !is.numeric(values)) {
      return(match(values, unique(values)))
    }
    if (!is.numeric(values) && !is.logical(values)) {
      abort("data", "Column {ticked(name)} must hold numbers.")
    }
    # As in NM-TRAN, a missing item is zero, but a missing response stays missing.
    replace(as.double(values), is.na(values) & name %in% setdiff(names(rule$defaults), "DV"), 0)
  }
  inputs <- lapply(stats::setNames(nm = inputs_of(definitions, exprs)), read)
  values <- evaluate_definitions(definitions, exprs, inputs, nrow(data))
  for (check in names(rule$checks)) {
    for (row in which(values[[check]] != 0)) {
      abort("data", "Row {row} {check}.", fields = list(rows = row))
    }
  }
  # A response that the data lack stays absent.
  made <- setdiff(names(columns), setdiff("DV", names(data)))
  data[made] <- values[made]
  with_separate_runs(data)
}

#' Data in which an `ID` that comes again further down has a fraction added, as a new subject's
#' @inheritParams with_computed_columns
#' @noRd
with_separate_runs <- function(data) {
  runs <- rle(if (is.numeric(data[["ID"]])) as.vector(data[["ID"]]) else numeric())
  if (anyDuplicated(runs$values)) {
    earlier <- stats::ave(runs$values, runs$values, FUN = seq_along) - 1
    first <- match(TRUE, earlier > 0)
    again <- runs$values[[first]]
    runs$values <- runs$values + earlier / 10^(3 + nchar(max(earlier)))
    inform(
      "reused_id",
      "`ID` {again} comes again further down, and begins a new individual there, ",
      "which is called {format(runs$values[[first]], digits = 15)}."
    )
    data$ID <- inverse.rle(runs)
  }
  data
}
