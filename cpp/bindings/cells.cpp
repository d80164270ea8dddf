// Binds the fast reader of CSV files whose rows all have one width.
#include "netfield/tables/cells.hpp"

#include "common.hpp"

namespace netfield::bindings::cells_module {
namespace {

// Only cut() makes one, so its positions always lie in its text.
class CellTable {
 public:
  static py::object cut(py::str source, std::size_t skip, char delimiter, std::size_t width,
                        const py::list& markers) {
    require(width > 0, "width must be positive");
    CellTable table(std::move(source), width);
    for (const auto marker : markers) table.markers_.push_back(marker.cast<std::string>());
    bool regular;
    {
      py::gil_scoped_release released;
      regular = table.find_cells(skip, delimiter);
    }
    return regular ? py::cast(std::move(table)) : py::none();
  }

  py::object numbers(std::size_t column) const {
    const auto found = cells(column);
    Array<double> values(found.size());
    std::optional<tables::Notation> notation;
    {
      py::gil_scoped_release released;
      notation = tables::read_numbers(found, markers_, values.mutable_data(), python_poll());
    }
    if (!notation) return py::none();
    const std::string mark(notation->mark != 0, notation->mark);
    return py::make_tuple(values, mark, notation->unambiguous, notation->whole);
  }

  py::tuple text(std::size_t column) const {
    const auto found = cells(column);
    Array<std::int32_t> codes(found.size());
    std::vector<std::string_view> distinct;
    {
      py::gil_scoped_release released;
      distinct = tables::factorize(found, codes.mutable_data(), python_poll());
    }
    py::list values;
    for (const auto value : distinct) values.append(py::str(value));
    return py::make_tuple(codes, values);
  }

  std::size_t line(std::size_t row) const {
    require(row < cells(0).size(), "there is no such row");
    return std::count(text_.begin(), text_.begin() + starts_[row * (width_ + 1)], '\n') + 1;
  }

 private:
  CellTable(py::str source, std::size_t width)
      : source_(std::move(source)), text_(source_.cast<std::string_view>()), width_(width) {}

  bool find_cells(std::size_t skip, char delimiter) {
    std::size_t at = 0;
    for (; skip > 0; --skip, ++at) {
      if ((at = text_.find('\n', at)) == text_.npos) return false;
    }
    auto starts = tables::find_cell_starts(text_, at, delimiter, width_, python_poll());
    if (starts) starts_ = std::move(*starts);
    return !starts_.empty() && starts_.size() / (width_ + 1) <= INT32_MAX;
  }

  tables::ColumnView cells(std::size_t column) const {
    require(column < width_, "there is no such column");
    return {text_, starts_, width_, column};
  }

  py::str source_;  // owns text_
  std::string_view text_;
  std::size_t width_;
  std::vector<std::int64_t> starts_;
  std::vector<std::string> markers_;
};

}  // namespace

void define(py::module_ module) {
  py::class_<CellTable>(module, "CellTable", py::module_local())
      .def("numbers", &CellTable::numbers)
      .def("line", &CellTable::line)
      .def("text", &CellTable::text);
  module.def("cut", CellTable::cut);
}

}  // namespace netfield::bindings::cells_module
