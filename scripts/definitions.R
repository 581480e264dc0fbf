# The package's R code as the static checks read it.

# An expression in which each message's template has become the code that it stands for.
with_templates_expanded <- local({
  conditions <- new.env()
  sys.source("R/0-base-conditions.R", conditions)
  is_template <- function(code) is.character(code) && grepl("{", code, fixed = TRUE)
  fillers <- c("abort", "warn", "inform", "finding", "fill_in")
  function(code) {
    if (!is.call(code) || !any(all.names(code) %in% fillers)) {
      return(code)
    }
    is_message <- is.symbol(code[[1]]) && as.character(code[[1]]) %in% fillers
    for (k in seq_along(code)) {
      if (is.call(code[[k]])) {
        code[[k]] <- with_templates_expanded(code[[k]])
      } else if (is_message && is_template(code[[k]])) {
        code[[k]] <- as.call(c(quote(paste0), conditions$template_pieces(code[[k]])))
      }
    }
    code
  }
})

# A file's top-level assignments, as expressions named by what they define.
definitions_in <- function(file) {
  is_assignment <- function(code) is.call(code) && identical(code[[1]], quote(`<-`))
  assignments <- Filter(is_assignment, parse(file, keep.source = FALSE))
  values <- lapply(assignments, function(code) with_templates_expanded(code[[3]]))
  stats::setNames(values, vapply(assignments, function(code) as.character(code[[2]]), ""))
}
